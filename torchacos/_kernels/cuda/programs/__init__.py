"""Triton source. Importing it imports Triton, so that waits until a kernel is launched."""
