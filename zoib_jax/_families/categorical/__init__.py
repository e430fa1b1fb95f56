"""Families of variables with a few levels."""
