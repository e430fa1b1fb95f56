"""The inverse CDFs of the beta and the gamma, their tables, and special functions."""
