"""Families of skewed, positive amounts."""
