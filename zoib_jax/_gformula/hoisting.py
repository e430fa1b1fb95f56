"""Take out of a loop what does not change in it, which XLA's CPU backend leaves inside."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal


def hoisted(function: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """The function of one array, with every step that does not depend on it done now."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    whole = closed.jaxpr
    changing = set(closed.jaxpr.invars)

    def variables(atoms: Any) -> list[Any]:
        return [atom for atom in atoms if not isinstance(atom, Literal)]

    now = []
    later = []
    constant = set[Any]()
    for step in whole.eqns:
        if step.effects or changing.intersection(variables(step.invars)):
            changing.update(step.outvars)
            later.append(step)
        else:
            now.append(step)
            if constant.issuperset(variables(step.invars)):  # XLA must still see these to fold them
                constant.update(step.outvars)
                later.append(step)
    used = variables([*(atom for step in later for atom in step.invars), *whole.outvars])
    inside = changing | constant
    kept = [variable for variable in dict.fromkeys(used) if variable not in inside]
    fixed = jax.core.eval_jaxpr(whole.replace(eqns=now, outvars=kept), closed.consts, example)
    rest = whole.replace(constvars=kept, eqns=later)
    structure = jax.tree.structure(shapes)
    return lambda x: jax.tree.unflatten(structure, jax.core.eval_jaxpr(rest, fixed, x))
