"""Bayesian causal mediation analysis for bounded scores with mass at their ends."""

import lazy_loader as _lazy_loader

from zoib_jax._base.version import __version__ as __version__

# The names in __init__.pyi load on first use, so that `zoib-jax --help` does not wait for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
