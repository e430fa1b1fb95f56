"""Try a user's functions on a few rows, to learn their laws and to refuse faults early."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from zoib_jax._base.errors import InputError
from zoib_jax._base.programs.options import FAST_COMPILE
from zoib_jax._base.programs.program import Program
from zoib_jax._base.random import seeds, standard_key
from zoib_jax._beta.inverse import import_tfp
from zoib_jax._families.bounded.beta import place_masses
from zoib_jax._families.foreign import (
    icdf_of,
    is_beta,
    is_censored,
    is_faulty,
    mean_of,
    table_parameters,
)
from zoib_jax._gformula.driver import take
from zoib_jax._gformula.functions import DistributionLaw, Function

ROWS = 13  # unlike any usual width, so that a mixed-up axis shows
_BATCH = 64  # draws


def describe(role: str, function: Any, article: str = "The") -> str:
    return f"{article} {role} function {getattr(function, '__name__', type(function).__name__)}"


def _call(role: str, function: Any, theta: Any, arm: int, *by_row: Any) -> Distribution:
    name = describe(role, function)
    rows = len(jax.tree.leaves(by_row)[0])
    try:
        distribution = function(theta, arm, *by_row)
    except Exception as error:
        given = "theta, a, x" if role == "mediator" else "theta, a, m, x"
        raise InputError(
            f"{name} fails on one draw and {rows} rows: {type(error).__name__}: "
            f"{str(error)[:300]}. It must take ({given}), for any number of rows, and use "
            "jax.numpy."
        ) from error
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"{name} returns {type(distribution).__name__}, and no NumPyro distribution. Return "
            "one, such as Normal(mean, sd)."
        )
    if distribution.event_shape or distribution.batch_shape not in ((), (1,), (rows,)):
        raise InputError(
            f"{name} returns a distribution of shape {distribution.shape()} for {rows} rows, "
            f"where it must be ({rows},). Look for an axis that broadcasts, and take all rows "
            "from x."
        )
    if is_censored(distribution):
        raise InputError(
            f"{name} returns a censored distribution, which describes how values were recorded. "
            "Return the distribution of the values themselves, its base_dist."
        )
    return distribution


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


def _ends(distribution: Distribution) -> list[Any]:
    return [getattr(distribution.support, x, math.inf) for x in ("lower_bound", "upper_bound")]


def _support(distribution: Distribution) -> tuple[float, float]:
    """The support, as far as kernels use it: from 0 to 1, from 0 up, or else anywhere."""
    if isinstance(distribution.support, type(constraints.boolean)):
        return 0.0, 1.0
    lower, upper = _ends(distribution)
    if not isinstance(lower, int | float) or lower != 0:
        return -math.inf, math.inf
    return 0.0, 1.0 if isinstance(upper, int | float) and upper == 1 else math.inf


def law_of(
    role: str, function: Any, theta: Any, by_row: tuple[Any, ...], dtype: Any
) -> DistributionLaw:
    """What holds for the function's distributions in both arms."""
    laws: list[DistributionLaw] = []

    def look(distribution: Distribution) -> DistributionLaw:
        if not _offers(lambda: _roughly(distribution.expand((ROWS,)), jax.random.key(0))):
            raise InputError(
                f"{describe(role, function)} returns a {type(distribution).__name__}, which "
                "cannot be sampled. Return a proper distribution, with a sample method."
            )
        inverse = None
        if is_beta(distribution):
            inverse = "table"
        elif _offers(lambda: icdf_of(distribution, jnp.full(ROWS, 0.5))):
            inverse = "icdf"
        step = 1.0 if getattr(distribution.support, "is_discrete", False) else None
        has_mean = _offers(lambda: mean_of(distribution))
        return DistributionLaw(_support(distribution), step, has_mean, inverse, dtype)

    def in_both_arms(theta: Any, by_row: tuple[Any, ...]) -> None:
        laws.extend(look(_call(role, function, theta, arm, *by_row)) for arm in (0, 1))

    jax.eval_shape(in_both_arms, theta, by_row)
    control, treated = laws
    lowers, uppers = zip(control.support, treated.support, strict=True)
    control, treated = (replace(law, support=(min(lowers), max(uppers))) for law in laws)
    if control != treated:
        raise InputError(
            f"{describe(role, function)} returns different kinds of distribution under the two "
            "treatments. Return one kind, with other parameters."
        )
    return control


def _roughly(distribution: Distribution, key: Array) -> Array:
    """A sample. For a beta it is logit-normal, which compiles in a fraction of the time."""
    if not is_beta(distribution):
        return jnp.asarray(distribution.sample(key))
    at_zero, at_one, logit_mu, log_phi = table_parameters(distribution)
    u = jax.random.uniform(key, (ROWS,), minval=1e-6)
    spread = 2 * jnp.cosh(logit_mu / 2) * jnp.exp(-log_phi / 2)
    return place_masses(
        u, at_zero, at_one, jax.nn.sigmoid(logit_mu + spread * jnp.log(u / (1 - u)) / 1.8)
    )


def _numbers(distribution: Distribution, law: DistributionLaw, value: Array) -> Array:
    """Something that tells each row's distribution from others."""
    if law.has_mean:
        return jnp.broadcast_to(mean_of(distribution), value.shape)
    density = distribution.log_prob(value.astype(int) if law.step else value)
    return jnp.broadcast_to(density, value.shape)


def _is_bounded(distribution: Distribution) -> Array:
    return jnp.array([jnp.isfinite(end).all() for end in _ends(distribution)]).all()


class _Trial(NamedTuple):
    """What one function did in one draw and arm. Once stacked, fields start with [draw, arm]."""

    values: Any  # [row], simulated
    faulty: Any  # whether a parameter or a value is impossible
    mixes_rows: Any  # whether a row's distribution depends on the other rows
    lacks_mean: Any  # whether its mean is NaN or infinite
    bounded: Any  # whether its support is
    needs_plain_arm: Any  # whether it fails, or differs, when the arm is traced


def _try(
    role: str,
    function: Any,
    law: DistributionLaw,
    theta: Any,
    arm: int,
    traced_arm: Array,
    by_row: tuple[Any, ...],
    key: Array,
) -> _Trial:
    whole = _call(role, function, theta, arm, *by_row).expand((ROWS,))
    values = _roughly(whole, key).astype(law.dtype)
    numbers = _numbers(whole, law, values)

    def differs(other: Distribution, rows: slice) -> Array:
        gaps = jnp.abs(numbers[rows] - _numbers(other, law, values[rows]))
        return (gaps > 1e-3 * (jnp.abs(numbers[rows]) + jnp.std(values))).any()

    try:
        traced = jax.tree.leaves(function(theta, traced_arm, *by_row).expand((ROWS,)))
        pairs = zip(traced, jax.tree.leaves(whole), strict=True)
        needs_plain_arm = ~jnp.array([jnp.allclose(x, y, 1e-5, 1e-6) for x, y in pairs]).all()
    except Exception:  # as `if a:` and theta[f"mu{a}"] raise
        needs_plain_arm = jnp.array(True)
    some = slice(1, 6)
    return _Trial(
        values,
        is_faulty(whole) | jnp.isnan(values).any(),
        differs(_call(role, function, theta, arm, *take(by_row, some)), some),
        law.has_mean & ~jnp.isfinite(numbers).all(),
        _is_bounded(whole),
        needs_plain_arm,
    )


def try_out(
    functions: dict[str, Any], laws: list[DistributionLaw], draws: Any, x: Any
) -> list[tuple[Function, np.ndarray]]:
    """Simulate each variable in these rows for every draw, and refuse what goes wrong.

    Returns each function as a mechanism, with the values simulated from it.
    """

    def in_one_draw(given: tuple[Any, Array], arms: Array) -> list[_Trial]:
        theta, key = given
        by_role = []
        parents = [(), ()]
        for number, ((role, function), law) in enumerate(zip(functions.items(), laws, strict=True)):
            role_key = jax.random.fold_in(standard_key(key), number)
            both = [
                _try(role, function, law, theta, arm, arms[arm], (*parents[arm], x), role_key)
                for arm in (0, 1)
            ]
            by_role.append(jax.tree.map(lambda *parts: jnp.stack(parts), *both))
            parents = [(trial.values,) for trial in both]  # type: ignore[misc]
        return by_role

    count = len(jax.tree.leaves(draws)[0])
    batched = Program(lambda _, *arrays: jax.vmap(in_one_draw, (0, None))(*arrays), FAST_COMPILE)
    size = min(count, _BATCH)
    given = (draws, seeds(0, "trial", count))
    batches = (np.minimum(np.arange(k, k + size), count - 1) for k in range(0, count, size))
    parts = [batched(None, take(given, x), np.arange(2, dtype=np.int32)) for x in batches]
    trials = jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
    return [
        (_judged(role, function, law, trial), trial.values.ravel().astype(float))
        for (role, function), law, trial in zip(functions.items(), laws, trials, strict=True)
    ]


def _judged(role: str, function: Any, law: DistributionLaw, trial: _Trial) -> Function:
    if len(bad := np.flatnonzero(trial.faulty.any(axis=1))):
        raise InputError(
            f"{describe(role, function)} gives NaN or impossible parameters in {len(bad)} of "
            f"{len(trial.faulty)} draws, first in draw {bad[0]}. Check those draws, and its links."
        )
    if trial.mixes_rows.any():
        raise InputError(
            f"{describe(role, function)} gives a row another distribution when other rows change, "
            "as m - m.mean() would. Rows come in batches, so use constants instead."
        )
    if trial.lacks_mean.any():  # a bounded distribution has one all the same
        law = replace(law, has_mean=False, finite_mean=bool(trial.bounded.all()))
    return Function(function, law, takes_traced_arm=not trial.needs_plain_arm.any())
