"""Bayesian causal mediation analysis for bounded scores with mass at their ends."""

import importlib
from typing import TYPE_CHECKING, Any

from zoib_jax._errors import AnalysisWarning, InputError

if TYPE_CHECKING:
    from zoib_jax import datasets
    from zoib_jax._compare import compare
    from zoib_jax._data.files import read_table
    from zoib_jax._families.base import Family, Parameter
    from zoib_jax._families.bernoulli import Bernoulli
    from zoib_jax._families.gaussian import Gaussian
    from zoib_jax._families.ordered_beta import OrderedBeta
    from zoib_jax._families.ordinal import Ordinal
    from zoib_jax._families.tobit import Tobit
    from zoib_jax._families.zoib import ZOIB, ZeroOneInflatedBeta
    from zoib_jax._fit import Fit
    from zoib_jax._fitting import fit, load, numpyro_model
    from zoib_jax._simulation import Scenario, simulate
    from zoib_jax._simulation_study import simulation_study

__version__ = "0.1.0"

__all__ = [
    "ZOIB",
    "AnalysisWarning",
    "Bernoulli",
    "Family",
    "Fit",
    "Gaussian",
    "InputError",
    "OrderedBeta",
    "Ordinal",
    "Parameter",
    "Scenario",
    "Tobit",
    "ZeroOneInflatedBeta",
    "compare",
    "datasets",
    "fit",
    "load",
    "numpyro_model",
    "read_table",
    "simulate",
    "simulation_study",
]

# Names load on first use, so that `zoib-jax --help` does not wait for JAX.
_HOMES = {
    "_compare": ["compare"],
    "_data.files": ["read_table"],
    "_families.base": ["Family", "Parameter"],
    "_families.bernoulli": ["Bernoulli"],
    "_families.gaussian": ["Gaussian"],
    "_families.ordered_beta": ["OrderedBeta"],
    "_families.ordinal": ["Ordinal"],
    "_families.tobit": ["Tobit"],
    "_families.zoib": ["ZOIB", "ZeroOneInflatedBeta"],
    "_fit": ["Fit"],
    "_fitting": ["fit", "load", "numpyro_model"],
    "_simulation": ["Scenario", "simulate"],
    "_simulation_study": ["simulation_study"],
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("zoib_jax.datasets")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"zoib_jax.{home}"), name)
    raise AttributeError(f"module 'zoib_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
