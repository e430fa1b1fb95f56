"""Likelihoods on the unit scale: one file a family."""
