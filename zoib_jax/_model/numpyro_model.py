"""The joint model in plain NumPyro, for other people's samplers, and the way back from its sites.

Random effects are in the textbook's non-centred form.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions as dist

from zoib_jax._base.compile import usual_rules
from zoib_jax._base.errors import Caution, InputError
from zoib_jax._base.wording import unused_name
from zoib_jax._inference.priors import LKJ_CONCENTRATION, SD_DEGREES_OF_FREEDOM, HalfT
from zoib_jax._model.blocks import sampled_cohorts
from zoib_jax._model.coordinates import Coordinates
from zoib_jax._model.groups import Factor
from zoib_jax._model.plan import Plan
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

Sites = Mapping[str, Any]


def group_priors(factor: Factor, plan: Plan) -> dict[str, dist.Distribution]:
    """The prior of each of a factor's sites: its SDs, standard scores and correlations."""
    cohorts = sampled_cohorts(factor, plan.estimated)
    count = sum(map(len, cohorts))
    sd = dist.FoldedDistribution(dist.StudentT(SD_DEGREES_OF_FREEDOM, 0.0, HalfT().scale))
    priors: dict[str, dist.Distribution] = {
        f"{factor.column}_sd": sd.expand((count,)).to_event(1),
        f"{factor.column}_z": dist.Normal().expand((count, len(factor.levels))).to_event(2),
    }
    for k, size in enumerate(map(len, cohorts)):
        if size > 1:
            priors[f"{factor.column}_correlation_{k}"] = dist.LKJCholesky(size, LKJ_CONCENTRATION)
    return priors


def effects_of(factor: Factor, plan: Plan, sites: Sites, xp: Any = np) -> dict[str, Any]:
    """A factor's entry of `Posterior.groups`, from its sites with any leading axes."""
    cohorts = sampled_cohorts(factor, plan.estimated)
    placing = np.eye(len(factor.effects))[:, [number for cohort in cohorts for number in cohort]]
    cholesky: Any = 0
    for k, cohort in enumerate(cohorts):
        correlation = sites.get(f"{factor.column}_correlation_{k}", np.ones((1, 1)))
        cholesky = cholesky + np.eye(len(placing))[:, cohort] @ correlation @ placing[cohort]
    cholesky = (sites[f"{factor.column}_sd"] @ placing.T)[..., None] * cholesky
    effects = xp.einsum("...ij,...jk->...ik", cholesky, sites[f"{factor.column}_z"])
    return {"effects": effects, "root": cholesky @ placing.T}


def site_name(predictor: Predictor) -> str:
    """The site of a predictor's coefficients in the user's units."""
    return f"{predictor.model}_{predictor.name}"


def coefficients_of(coordinates: Coordinates, latent: Any, xp: Any = np) -> Any:
    """Standardised coefficients from a latent site, which is ignored where they are fixed."""
    values = xp.where(coordinates.scales > 0, latent, coordinates.centres)
    return coordinates.fixed + (values[..., None, :] * coordinates.mixing).sum(axis=-1)


def _plate_of(variable: Variable) -> tuple[str | None, int]:
    """Variables share a plate if they have one level, and are observed equally often."""
    return variable.constant_within, int(variable.counted.sum())


class JointModel:
    """A NumPyro model without arguments. `cautions` are the warnings about its data."""

    __name__ = "model"

    def __init__(self, study: Study) -> None:
        self.study = study
        self.plan = Plan(study.variables)
        self.cautions: list[Caution] = []
        sites = [variable.model for variable in study.variables]
        sites += [site_name(p) + end for p in study.predictors for end in ("", "_standardised")]
        sites += [name for factor in study.factors for name in group_priors(factor, self.plan)]
        if twice := [name for name, count in Counter(sites).items() if count > 1]:
            raise InputError(
                f"Two sites of the model would be called {twice[0]!r}. Rename the column that has "
                "or begins that name."
            )
        taken = set(sites)
        kinds = dict.fromkeys(map(_plate_of, study.variables))
        self._plates = {kind: unused_name(kind[0] or "row", taken) for kind in kinds}

    @usual_rules()
    @jax.default_matmul_precision("highest")
    def __call__(self) -> None:
        by_factor = {factor.column: self._sample_effects(factor) for factor in self.study.factors}
        effects = self.study.effects_by_row(by_factor)
        for variable in self.study.variables:
            regression = variable.regression
            betas = {k: self._sample_coefficients(p) for k, p in regression.predictors.items()}
            eta = regression.linear_predictors(regression.matrices(), betas, effects)
            rows = variable.counted
            if not rows.all():
                eta = {name: values[rows] for name, values in eta.items()}
            with numpyro.plate(self._plates[_plate_of(variable)], int(rows.sum())):
                variable.observation.add_site(variable.model, eta, rows)

    def _sample_effects(self, factor: Factor) -> Array:
        priors = group_priors(factor, self.plan)
        sites = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        return effects_of(factor, self.plan, sites, jnp)["effects"]

    def _sample_coefficients(self, predictor: Predictor) -> Array:
        coordinates = self.plan.coordinates[predictor]
        scales = np.where(coordinates.scales > 0, coordinates.scales, 1)
        prior = predictor.common.prior.distribution(coordinates.centres, scales).to_event(1)
        latent = numpyro.sample(f"{site_name(predictor)}_standardised", prior)
        coefficients = coefficients_of(coordinates, latent, jnp)
        matrix, shift = predictor.unit_change
        numpyro.deterministic(site_name(predictor), matrix @ coefficients + shift)
        return coefficients
