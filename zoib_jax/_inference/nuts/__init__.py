"""NUTS in whitened coordinates."""
