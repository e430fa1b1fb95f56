"""The joint NumPyro model, for people who bring their own inference."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Normal

from zoib_jax._base.compile import usual_rules
from zoib_jax._families.base import Family


class Observations(NamedTuple):
    family: Family
    y: np.ndarray
    designs: Mapping[str, np.ndarray]
    unit_changes: Mapping[str, tuple[np.ndarray, np.ndarray]]
    scales: Mapping[str, np.ndarray]  # of the prior, relative to the usual; 0 fixes a coefficient
    offsets: Mapping[str, np.ndarray]


def joint_model(roles: Mapping[str, Observations], prior_scale: float) -> Callable[[], None]:
    @usual_rules()
    def model() -> None:
        for role, (family, y, designs, unit_changes, scales, offsets) in roles.items():
            eta = {}
            for name, design in designs.items():
                free = scales[name] > 0
                prior = Normal(0.0, prior_scale * np.where(free, scales[name], 1)).to_event(1)
                theta = jnp.asarray(numpyro.sample(f"{role}_{name}_standardised", prior))
                theta = offsets[name] + jnp.where(free, theta, 0)
                matrix, shift = unit_changes[name]
                numpyro.deterministic(
                    f"{role}_{name}", jnp.dot(matrix, theta, precision="highest") + shift
                )
                eta[name] = jnp.dot(design, theta, precision="highest")
            with numpyro.plate("row", len(y)):
                numpyro.sample(role, family.distribution(eta), obs=jnp.asarray(y))

    return model
