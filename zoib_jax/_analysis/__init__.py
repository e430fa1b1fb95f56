"""`fit`, `Fit` and `compare`: wiring only."""
