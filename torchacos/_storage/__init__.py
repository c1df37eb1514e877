"""What a ``state_dict`` and a checkpoint hold."""
