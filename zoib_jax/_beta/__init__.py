"""The beta inverse CDF, its table, and special functions."""
