"""ACOS, SACOS and the modules around them."""
