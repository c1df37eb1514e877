"""Proximal and spectral maps, sketches and compression: pure functions of tensors."""
