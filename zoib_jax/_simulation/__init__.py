"""Worlds with known coefficients, and replicated studies."""
