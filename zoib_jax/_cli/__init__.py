"""The `zoib-jax` command."""
