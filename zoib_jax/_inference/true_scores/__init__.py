"""Likelihoods in which noisy variables' true scores are integrated out, row by row."""
