"""The built-in families. Nothing here imports JAX, so that `zoib-jax --help` can list them."""

from typing import Any

import zoib_jax

CLASS_NAMES = {
    "zoib": "ZOIB",
    "tobit": "Tobit",
    "ordered-beta": "OrderedBeta",
    "gaussian": "Gaussian",
    "bernoulli": "Bernoulli",
    "ordinal": "Ordinal",
    "poisson": "Poisson",
    "negative-binomial": "NegativeBinomial",
    "beta-binomial": "BetaBinomial",
    "gamma": "Gamma",
    "log-normal": "LogNormal",
    "nominal": "Nominal",
    "survival": "Survival",
}
"""By the name on the command line."""


def built_in(class_name: str) -> Any:
    """The family of this name, or None. A scale has no name on the command line, but its items."""
    is_ours = class_name in (*CLASS_NAMES.values(), "Scale")
    return getattr(zoib_jax, class_name) if is_ours else None
