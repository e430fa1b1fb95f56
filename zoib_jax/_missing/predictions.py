"""What a fit takes its missing values to be."""

import numpy as np
import pandas as pd

from zoib_jax._base.random import seeds
from zoib_jax._counterfactual.curves import with_values
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.fitted_means import drawn, predictors_by_draw
from zoib_jax._results.missing_values import Imputed

_MOST_COPIES = 10
_MOST_VALUES = 20_000


def imputed_values(engine: FitEngine) -> dict[str, Imputed]:
    """Some draws of each incomplete column's missing values, beside its observed ones.

    Values that the fit had no need to impute are simulated now.
    """
    study = engine.study
    size = len(study.first.frame)
    lacking = np.flatnonzero(~study.outcome.seen[:size])
    copies = int(np.clip(_MOST_VALUES // max(len(lacking), 1), 1, _MOST_COPIES))
    simulated = _after_dropout(engine.first, lacking, copies)
    variables = {variable.column: variable for variable in study.variables}
    by_column = {}
    for name in (*study.covariates, *study.modelled):
        observed = study.is_observed(name)[:size]
        variable = variables.get(name)
        if observed.all() or (variable and variable.event_time):
            continue
        column = study.frame[name].reset_index(drop=True)
        filled = np.flatnonzero(column[:size].notna() & ~observed)
        parts = [column.iloc[rows.start + filled] for rows in study.provenance.slices[:copies]]
        if variable is not None and name in simulated:
            later = simulated[name]
            if variable.levels:
                scores = variable.from_unit(np.array(variable.family.atoms))
                later = later.map(dict(zip(scores, variable.levels, strict=True))).astype(
                    column.dtype
                )
            parts.append(later)
        values = pd.concat([part.set_axis(part.index % size) for part in parts if len(part)])
        has_levels = bool(variable.levels) if variable else column.nunique() == 2
        has_levels |= column.dtype == "category"
        by_column[name] = Imputed(column[:size][observed], values, has_levels)
    return by_column


def _after_dropout(engine: FitEngine, lacking: np.ndarray, copies: int) -> dict[str, pd.Series]:
    """Each variable's values in the rows that lack it, under so many draws, indexed by row."""
    study = engine.study
    rng = np.random.default_rng(seeds(engine.settings.seed, "after dropout", 1)[0])
    rows = np.tile(lacking, copies)
    frame = study.model_frame.iloc[rows].copy()
    draw_of_row = np.repeat(np.arange(copies), len(lacking))
    by_column = {}
    for variable in study.variables:
        if not (unseen := ~variable.seen[rows]).any() or variable.event_time:
            continue
        etas = list(predictors_by_draw(engine, variable, rows[unseen], frame[unseen], copies))
        picks = (draw_of_row[unseen], np.arange(unseen.sum()))
        eta = {name: np.array([by_name[name] for by_name in etas])[picks] for name in etas[0]}
        values = drawn(variable, eta, rng)
        by_column[variable.column] = pd.Series(values, rows[unseen])
        if variable is not study.outcome:
            whole = variable.observation.recorded[rows]
            whole[unseen] = values
            frame = with_values(frame, {variable.column: whole})
    return by_column
