"""Checks, numerics, results, reports, random draws and stored formats."""
