"""The curves and products that an adaptive model holds under priors with learned scales."""
