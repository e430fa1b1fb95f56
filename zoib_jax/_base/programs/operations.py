"""Look inside a traced function, by JAX's unstable names."""

from typing import Any

from jax.extend.core import jaxprs_in_params


def operations_in(jaxpr: Any) -> set[str]:
    """The primitives that a traced function uses."""
    pending = [jaxpr]
    seen: set[int] = set()
    primitives = set()
    while pending:
        for step in pending.pop().eqns:
            primitives.add(step.primitive.name)
            inner = [jaxpr for jaxpr in jaxprs_in_params(step.params) if id(jaxpr) not in seen]
            seen.update(map(id, inner))
            pending += inner
    return primitives
