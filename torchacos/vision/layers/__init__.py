"""Layers for other people's networks, and the way to put them in."""
