"""What everything rests on: checks, numerics, random draws, devices, diagnostics and storage."""
