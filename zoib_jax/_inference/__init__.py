"""Posterior and bootstrap draws of the coefficients, from arrays alone."""
