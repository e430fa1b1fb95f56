"""What a variable's model expects of given rows, on the host."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from zoib_jax._base.placement import on_host
from zoib_jax._base.programs.options import FAST_COMPILE
from zoib_jax._base.programs.program import Program
from zoib_jax._base.sizes import padded_rows
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._families.law import Law
from zoib_jax._inference.posterior import by_draw
from zoib_jax._model.variable import Variable

Eta = Mapping[str, np.ndarray]

_FEWEST_ROWS = 512  # so that columns with a few gaps, however many, share one program


def _summary(static: tuple[Law, str], eta: Any) -> jax.Array:
    law, target = static
    return law.summary(eta, target)


def _drawn(static: tuple[Law, bool], given: tuple[Any, jax.Array], table: Any) -> jax.Array:
    law, complete = static
    return law.icdf(*given, table, complete)


def _log_density(law: Law, given: tuple[Any, jax.Array]) -> jax.Array:
    return law.log_density(*given)


_summary_program = Program(_summary)
_drawing_program = Program(_drawn)
_solving_program = Program(_drawn, FAST_COMPILE)
_density_program = Program(_log_density)


def _by_row(program: Program, static: Any, arrays: Any, *shared: Any) -> np.ndarray:
    count = len(jax.tree.leaves(arrays)[0])
    if not count:
        return np.zeros(0)
    rows = np.arange(padded_rows(max(count, _FEWEST_ROWS)))
    padded = jax.tree.map(lambda x: x.take(rows, axis=-1, mode="clip"), arrays)
    with jax.enable_x64(True), on_host():
        return np.asarray(program(static, padded, *shared))[:count]


def expected(variable: Variable, eta: Eta, target: str = "mean") -> np.ndarray:
    """Each row's mean on the unit scale, or its chance of the "floor" or the "ceiling"."""
    return _by_row(_summary_program, (variable.law, target), dict(eta))


def quantile(variable: Variable, eta: Eta, ranks: np.ndarray) -> np.ndarray:
    return _by_row(_solving_program, (variable.law, True), (dict(eta), ranks), None)


def drawn(variable: Variable, eta: Eta, rng: np.random.Generator) -> np.ndarray:
    """A simulated value for each row, in the user's units."""
    count = len(next(iter(eta.values())))
    ranks = (rng.integers(2**23, size=count) + 0.5) * 2.0**-23
    given = jax.tree.map(np.float32, (dict(eta), ranks))
    law = variable.law
    y = _by_row(_drawing_program, (law, False), given, law.table()).astype(float)
    if (beyond := np.isnan(y)).any():  # the table lacks these
        rest = jax.tree.map(lambda x: x[beyond], given)
        y[beyond] = _by_row(_solving_program, (law, True), rest, law.table())
    return variable.as_recorded(y)


def log_density(variable: Variable, eta: Eta, y: np.ndarray) -> np.ndarray:
    return _by_row(_density_program, variable.law, (dict(eta), y))


def predictors_by_draw(
    engine: FitEngine, variable: Variable, rows: np.ndarray, frame: pd.DataFrame | None, count: int
) -> Iterator[Eta]:
    """η[row] in `count` of the draws. `frame` replaces these rows' columns."""
    study, posterior = engine.study, engine.posterior
    draws = by_draw((posterior.coefficients[variable.model], posterior.effects))
    matrices = variable.regression.matrices(rows if frame is None else frame)
    for k in np.arange(count) * len(jax.tree.leaves(draws)[0]) // count:
        coefficients, by_factor = jax.tree.map(lambda x, k=k: x[k], draws)
        effects = study.effects_by_row(by_factor, rows)
        yield variable.regression.linear_predictors(matrices, coefficients, effects)


def typical_predictors(engine: FitEngine, variable: Variable, count: int) -> Eta:
    """The mean of η[row] over `count` draws."""
    rows = np.arange(len(engine.study.frame))
    total = {name: np.zeros(len(rows)) for name in variable.regression.predictors}
    for eta in predictors_by_draw(engine, variable, rows, None, count):
        for name, values in eta.items():
            total[name] += values / count
    return total
