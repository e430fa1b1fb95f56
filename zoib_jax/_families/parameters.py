"""The role of each of a family's parameters. It never depends on their order."""

from typing import get_args

import jax.numpy as jnp
import numpy as np

from zoib_jax._base.arguments import one_of
from zoib_jax._base.compile import usual_rules
from zoib_jax._families.base import Family, Parameter, Role


def parameter_roles(family: Family) -> dict[str, Role]:
    """Each parameter's role, by name: as declared, or else worked out."""
    return {p.name: _role(family, p) for p in family.parameters}


def _is_named_location(parameter: Parameter) -> bool:
    return parameter.role == "location" or parameter.name == "mu" or parameter.unit == "location"


def _role(family: Family, parameter: Parameter) -> Role:
    if parameter.role is not None:
        one_of(f"The role of {parameter.name!r}", parameter.role, get_args(Role))
        return parameter.role
    if parameter.inflates is not None:
        return "mass"
    if _is_named_location(parameter):
        return "location"
    # Without another location, the logarithm of a scale may be that of the mean.
    is_scale = parameter.unit == "log_scale" and any(map(_is_named_location, family.parameters))
    if is_scale or parameter.name in ("phi", "sigma"):
        return "spread"
    return "location" if _moves_the_mean(family, parameter.name) else "spread"


@usual_rules()
def _moves_the_mean(family: Family, name: str) -> bool:
    eta = {p.name: jnp.array([0.7, 1.2 if p.name == name else 0.7]) for p in family.parameters}
    before, after = np.broadcast_to(family.mean(eta), 2)
    return not abs(after - before) <= 1e-4 * abs(before)
