"""Validation, numerics, random draws and result types."""
