"""What the paper does not have: steps that keep awkward data from misleading its method."""
