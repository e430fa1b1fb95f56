"""The built-in families. Nothing here imports JAX, so that `zoib-jax --help` can list them."""

import importlib
from typing import Any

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
"""By the name on the command line, which is also that of the family's module."""


def built_in(class_name: str) -> Any:
    """The family of this name, or None."""
    for kind, name in CLASS_NAMES.items():
        if name == class_name:
            module = importlib.import_module(f"zoib_jax._families.{kind.replace('-', '_')}")
            return getattr(module, name)
    return None
