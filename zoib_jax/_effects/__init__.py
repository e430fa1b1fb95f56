"""Estimands, from their arguments to a result."""
