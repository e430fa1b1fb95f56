"""Families of scores between bounds."""
