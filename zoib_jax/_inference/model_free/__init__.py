"""Estimates that lean on no family."""
