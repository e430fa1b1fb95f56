"""Blocks with random effects."""
