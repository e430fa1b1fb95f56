"""Feeds a model's draws to the kernels."""
