"""What a variable's model expects of given rows, on the host."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from zoib_jax._base.compile import FAST_COMPILE, Program
from zoib_jax._base.sizes import padded_rows
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._families.law import Law
from zoib_jax._model.variable import Variable

Eta = Mapping[str, np.ndarray]


def _summary(static: tuple[Law, str], eta: Any) -> jax.Array:
    law, target = static
    return law.mean(eta) if target == "mean" else law.masses(eta)[0 if target == "floor" else -1]


def _quantile(law: Law, given: tuple[Any, jax.Array]) -> jax.Array:
    return law.icdf(*given)


_summary_program = Program(_summary, FAST_COMPILE)
_quantile_program = Program(_quantile, FAST_COMPILE)


def _by_row(program: Program, static: Any, arrays: Any) -> np.ndarray:
    count = len(jax.tree.leaves(arrays)[0])
    padded = jax.tree.map(lambda x: np.resize(x, padded_rows(count)), arrays)
    with jax.enable_x64(True):
        return np.asarray(program(static, padded))[:count]


def expected(variable: Variable, eta: Eta, target: str = "mean") -> np.ndarray:
    """Each row's mean on the unit scale, or its chance of the "floor" or the "ceiling"."""
    return _by_row(_summary_program, (variable.law, target), dict(eta))


def quantile(variable: Variable, eta: Eta, ranks: np.ndarray) -> np.ndarray:
    return _by_row(_quantile_program, variable.law, (dict(eta), ranks))


def predictors_in_draws(
    engine: FitEngine, variable: Variable, rows: np.ndarray, frame: pd.DataFrame | None, count: int
) -> list[Eta]:
    """η[row] in `count` of the first data set's draws. `frame` replaces these rows' columns."""
    study, posterior = engine.study, engine.posterior
    draws = engine.of_data_set((posterior.coefficients[variable.model], posterior.effects))
    matrices = {d: d.factual[rows] if frame is None else d.matrix(frame) for d in variable.designs}
    found: list[Eta] = []
    for k in np.arange(count) * len(jax.tree.leaves(draws)[0]) // count:
        coefficients, by_factor = jax.tree.map(lambda x, k=k: x[k], draws)
        effects = study.effects_by_row(by_factor, rows)
        pairs = variable.predictors.items()
        found.append({name: p.evaluate(matrices, coefficients[name], effects) for name, p in pairs})
    return found
