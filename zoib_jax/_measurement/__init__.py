"""Noisy scores and scales: reading them, checking them, and the model of their true scores."""
