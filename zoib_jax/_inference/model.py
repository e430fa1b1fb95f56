"""The joint NumPyro model, for people who bring their own inference."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Normal

from zoib_jax._families.base import Family


class Observations(NamedTuple):
    family: Family
    y: np.ndarray
    designs: Mapping[str, np.ndarray]
    unit_changes: Mapping[str, tuple[np.ndarray, np.ndarray]]


def joint_model(roles: Mapping[str, Observations], prior_scale: float) -> Callable[[], None]:
    def model() -> None:
        for role, (family, y, designs, unit_changes) in roles.items():
            eta = {}
            for name, design in designs.items():
                prior = Normal(0.0, prior_scale).expand([design.shape[1]]).to_event(1)
                theta = jnp.asarray(numpyro.sample(f"{role}_{name}_standardised", prior))
                matrix, shift = unit_changes[name]
                numpyro.deterministic(
                    f"{role}_{name}", jnp.dot(matrix, theta, precision="highest") + shift
                )
                eta[name] = jnp.dot(design, theta, precision="highest")
            with numpyro.plate("row", len(y)):
                numpyro.sample(role, family.distribution(eta), obs=jnp.asarray(y))

    return model
