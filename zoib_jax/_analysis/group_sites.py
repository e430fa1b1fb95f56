"""Random effects as NumPyro sites: the textbook's non-centred form."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from zoib_jax._data.blocks import sampled_effects
from zoib_jax._data.groups import SD_SCALE, Factor
from zoib_jax._data.regressions import Plan
from zoib_jax._inference.grouped import LKJ_CONCENTRATION, SD_FREEDOM


def priors(factor: Factor, plans: Mapping[str, Plan]) -> dict[str, dist.Distribution]:
    """By site."""
    cohorts = list(sampled_effects(factor, plans).values())
    count = sum(map(len, cohorts))
    sd = dist.FoldedDistribution(dist.StudentT(SD_FREEDOM, 0.0, SD_SCALE))
    return {
        f"{factor.column}_sd": sd.expand((count,)).to_event(1),
        f"{factor.column}_z": dist.Normal().expand((count, len(factor.levels))).to_event(2),
        **{
            f"{factor.column}_correlation_{k}": dist.LKJCholesky(len(own), LKJ_CONCENTRATION)
            for k, own in enumerate(cohorts)
            if len(own) > 1
        },
    }


def assembled(
    factor: Factor, plans: Mapping[str, Plan], sites: Mapping[str, Any], xp: Any = np
) -> dict[str, Any]:
    """The effects and their root, as in `Posterior.groups`, from sites with any leading axes."""
    cohorts = list(sampled_effects(factor, plans).values())
    placing = np.eye(len(factor.effects))[:, [number for own in cohorts for number in own]]
    root: Any = 0
    for k, own in enumerate(cohorts):
        block = sites.get(f"{factor.column}_correlation_{k}", np.ones((1, 1)))
        root = root + np.eye(len(placing))[:, own] @ block @ placing[own]
    root = (sites[f"{factor.column}_sd"] @ placing.T)[..., None] * root
    effects = xp.einsum("...ij,...jk->...ik", root, sites[f"{factor.column}_z"])
    return {"effects": effects, "root": root @ placing.T}


def sampled(factor: Factor, plans: Mapping[str, Plan]) -> Any:
    """Within a model: effects[effect, row]."""
    sites = {name: numpyro.sample(name, prior) for name, prior in priors(factor, plans).items()}
    return assembled(factor, plans, sites, jnp)["effects"][:, factor.codes]
