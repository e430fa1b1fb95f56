"""Before the fit: errors and warnings about the data."""
