"""Bayesian causal mediation analysis for bounded scores with mass at their ends."""

import importlib
from typing import TYPE_CHECKING, Any

from zoib_jax._base.errors import AnalysisWarning, InputError
from zoib_jax._base.version import __version__ as __version__
from zoib_jax._families import registry as _registry

if TYPE_CHECKING:
    from zoib_jax import datasets
    from zoib_jax._analysis.compare import compare
    from zoib_jax._analysis.entry import fit, load
    from zoib_jax._analysis.fit import Fit
    from zoib_jax._analysis.gformula import GFormula
    from zoib_jax._analysis.samples import from_samples, numpyro_model
    from zoib_jax._families.base import Family, Parameter
    from zoib_jax._families.bernoulli import Bernoulli
    from zoib_jax._families.beta_binomial import BetaBinomial
    from zoib_jax._families.gamma import Gamma
    from zoib_jax._families.gaussian import Gaussian
    from zoib_jax._families.log_normal import LogNormal
    from zoib_jax._families.negative_binomial import NegativeBinomial
    from zoib_jax._families.nominal import Nominal
    from zoib_jax._families.ordered_beta import OrderedBeta
    from zoib_jax._families.ordinal import Ordinal
    from zoib_jax._families.poisson import Poisson
    from zoib_jax._families.survival import Survival
    from zoib_jax._families.tobit import Tobit
    from zoib_jax._families.zoib import ZOIB, ZeroOneInflatedBeta
    from zoib_jax._readers.table import read_table
    from zoib_jax._simulation.power import power_curve
    from zoib_jax._simulation.replication import simulation_study
    from zoib_jax._simulation.scenario import Scenario, simulate

__all__ = [
    "ZOIB",
    "AnalysisWarning",
    "Bernoulli",
    "BetaBinomial",
    "Family",
    "Fit",
    "GFormula",
    "Gamma",
    "Gaussian",
    "InputError",
    "LogNormal",
    "NegativeBinomial",
    "Nominal",
    "OrderedBeta",
    "Ordinal",
    "Parameter",
    "Poisson",
    "Scenario",
    "Survival",
    "Tobit",
    "ZeroOneInflatedBeta",
    "compare",
    "datasets",
    "fit",
    "from_samples",
    "load",
    "numpyro_model",
    "power_curve",
    "read_table",
    "simulate",
    "simulation_study",
]

# Names load on first use, so that `zoib-jax --help` does not wait for JAX.
_HOMES = {
    "_analysis.compare": ["compare"],
    "_readers.table": ["read_table"],
    "_families.base": ["Family", "Parameter"],
    "_families.zoib": ["ZeroOneInflatedBeta"],
    "_analysis.fit": ["Fit"],
    "_analysis.entry": ["fit", "load"],
    "_analysis.gformula": ["GFormula"],
    "_analysis.samples": ["from_samples", "numpyro_model"],
    "_simulation.scenario": ["Scenario", "simulate"],
    "_simulation.power": ["power_curve"],
    "_simulation.replication": ["simulation_study"],
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("zoib_jax.datasets")
    if family := _registry.built_in(name):
        return family
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"zoib_jax.{home}"), name)
    raise AttributeError(f"module 'zoib_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
