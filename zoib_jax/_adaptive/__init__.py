"""Choose the adaptive model: the scales of mediators, the terms, and the priors of the rest."""
