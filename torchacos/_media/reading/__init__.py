"""Pictures, masks and videos as tensors."""
