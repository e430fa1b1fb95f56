"""Try a user's functions on a few rows, to learn their laws and to refuse faults before long
work."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from zoib_jax._base.errors import InputError
from zoib_jax._base.random import as_key, seeds
from zoib_jax._beta.inverse import import_tfp
from zoib_jax._families.beta import place_masses
from zoib_jax._families.foreign import beta_parameters, is_beta, unwrapped
from zoib_jax._gformula.driver import take
from zoib_jax._gformula.functions import DistributionLaw

ROWS = 13  # unlike any usual width, so that a mixed-up axis shows
_BATCH = 64  # draws


def describe(role: str, function: Any) -> str:
    return f"The {role} function {getattr(function, '__name__', type(function).__name__)}"


def _call(role: str, function: Any, theta: Any, arm: int, *by_row: Any) -> Distribution:
    name, rows = describe(role, function), len(jax.tree.leaves(by_row)[0])
    try:
        found = function(theta, arm, *by_row)
    except Exception as error:
        given = "theta, a, x" if role == "mediator" else "theta, a, m, x"
        raise InputError(
            f"{name} fails on one draw and {rows} rows: {type(error).__name__}: "
            f"{str(error)[:300]}. It must take ({given}), for any number of rows, and use "
            f"jax.numpy."
        ) from error
    if not isinstance(found, Distribution):
        raise InputError(
            f"{name} returns {type(found).__name__}, and no NumPyro distribution. Return one, such "
            "as Normal(mean, sd)."
        )
    if found.event_shape or found.batch_shape not in ((), (1,), (rows,)):
        raise InputError(
            f"{name} returns a distribution of shape {found.shape()} for {rows} rows, where it "
            f"must "
            f"be ({rows},). Look for an axis that broadcasts, and take all rows from x."
        )
    return found


def _offers(get: Callable[[], Any]) -> bool:
    try:
        try:
            get()
        except (ImportError, AttributeError):  # NumPyro calls on TFP for some, and cannot import it
            import_tfp("jax")
            get()
    except (NotImplementedError, ImportError, AttributeError):
        return False
    return True


def _support(distribution: Distribution) -> tuple[float, float]:
    """As far as the kernels use it: from 0 to 1, from 0 up, or else anywhere."""
    support: Any = distribution.support
    if type(support).__name__ == "_Boolean":
        return 0.0, 1.0
    lower, upper = (getattr(support, name, math.inf) for name in ("lower_bound", "upper_bound"))
    if not isinstance(lower, int | float) or lower != 0:
        return -math.inf, math.inf
    return 0.0, 1.0 if isinstance(upper, int | float) and upper == 1 else math.inf


def law_of(
    role: str, function: Any, theta: Any, by_row: tuple[Any, ...], dtype: Any
) -> DistributionLaw:
    laws = set()

    def look(theta: Any, by_row: tuple[Any, ...]) -> None:
        for arm in (0, 1):
            found = _call(role, function, theta, arm, *by_row)
            own = is_beta(found) or _offers(lambda d=found: unwrapped(d).icdf(jnp.full(ROWS, 0.5)))  # type: ignore[misc]
            step = 1.0 if getattr(found.support, "is_discrete", False) else None
            inverse = "beta" if is_beta(found) else "own" if own else None
            has_mean = _offers(lambda d=found: d.mean)  # type: ignore[misc]
            laws.add(DistributionLaw(_support(found), step, has_mean, inverse, dtype))

    jax.eval_shape(look, theta, by_row)
    if len(laws) > 1:
        raise InputError(
            f"{describe(role, function)} returns different kinds of distribution under the two "
            "treatments. Return one kind, with other parameters."
        )
    return laws.pop()


def _is_faulty(distribution: Distribution) -> Array:
    faults = [
        jnp.isnan(x).any()
        for x in jax.tree.leaves(distribution)
        if jnp.issubdtype(jnp.result_type(x), jnp.floating)
    ]
    own = unwrapped(distribution)
    for name, constraint in own.arg_constraints.items():
        if name in vars(own) and not hasattr(constraint, "_event_dim") and not constraint.event_dim:
            faults.append(~jnp.all(constraint(getattr(own, name))))
    return jnp.any(jnp.array(faults))


def _roughly(distribution: Distribution, key: Array) -> Array:
    """A sample. For a beta it is logit-normal, which compiles in a fraction of the time."""
    if not is_beta(distribution):
        return jnp.asarray(distribution.sample(key))
    at_zero, at_one, logit_mu, log_phi = beta_parameters(distribution)
    u = jax.random.uniform(key, (ROWS,), minval=1e-6)
    spread = 2 * jnp.cosh(logit_mu / 2) * jnp.exp(-log_phi / 2)
    return place_masses(
        u, at_zero, at_one, jax.nn.sigmoid(logit_mu + spread * jnp.log(u / (1 - u)) / 1.8)
    )


def _numbers(distribution: Distribution, law: DistributionLaw, value: Array) -> Array:
    """Something that tells each row's distribution from others."""
    return jnp.broadcast_to(
        distribution.mean if law.has_mean else distribution.log_prob(value), value.shape
    )


def try_out(
    functions: dict[str, Any], laws: list[DistributionLaw], draws: Any, x: Any
) -> list[np.ndarray]:
    """Simulate each variable in these rows for every draw, and refuse what goes wrong."""

    def one(given: tuple[Any, Array]) -> list[Any]:
        (theta, key), found, values = given, [], ((), ())
        for number, ((role, function), law) in enumerate(zip(functions.items(), laws, strict=True)):
            arms = []
            for arm in (0, 1):
                by_row = (*values[arm], x)
                whole = _call(role, function, theta, arm, *by_row).expand((ROWS,))
                value = _roughly(whole, jax.random.fold_in(as_key(key), number)).astype(law.dtype)
                part = _call(role, function, theta, arm, *take(by_row, slice(1, 6)))
                ours, theirs = _numbers(whole, law, value)[1:6], _numbers(part, law, value[1:6])
                mixes = jnp.abs(ours - theirs) > 1e-3 * (jnp.abs(ours) + jnp.std(value))
                arms.append((value, _is_faulty(whole) | jnp.isnan(value).any(), mixes.any()))
            found.append(jax.tree.map(lambda *parts: jnp.stack(parts), *arms))
            values = tuple((own[0],) for own in arms)  # type: ignore[assignment]
        return found

    count, batched = len(jax.tree.leaves(draws)[0]), jax.jit(jax.vmap(one))
    size, given = min(count, _BATCH), (draws, seeds(0, "trial", count))
    parts = [
        batched(take(given, np.minimum(np.arange(k, k + size), count - 1)))
        for k in range(0, count, size)
    ]
    found = jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
    for (role, function), (_, faulty, mixes) in zip(functions.items(), found, strict=True):
        if len(bad := np.flatnonzero(faulty.any(axis=1))):
            raise InputError(
                f"{describe(role, function)} gives NaN or impossible parameters in {len(bad)} of "
                f"{count} draws, first in draw {bad[0]}. Check those draws, and its links."
            )
        if mixes.any():
            raise InputError(
                f"{describe(role, function)} gives a row another distribution when other rows "
                "change, as m - m.mean() would. Rows come in batches, so use constants instead."
            )
    return [values.ravel().astype(float) for values, _, _ in found]
