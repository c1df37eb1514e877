"""Fused CPU and GPU code as torch operators, and the choice between them and plain torch."""
