"""Defective parts, as the outliers among many images of one product."""
