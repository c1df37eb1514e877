"""Saliency maps: the model, its presets, and the code that runs it on files."""
