"""From an input to its sketch and its column sample."""
