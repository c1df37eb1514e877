"""What the device and the tracer allow, and when a call may look at values and warn."""
