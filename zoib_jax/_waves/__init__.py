"""Waves: reading repeated measurements, their regressions, and the effects of histories."""
