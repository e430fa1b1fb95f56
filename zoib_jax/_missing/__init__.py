"""Missing values: which must be imputed, and the Gibbs sampler that does so."""
