"""Find a mean that is driven by simulated values far beyond any that were observed.

Under a log link, a mean grows exponentially with a mediator. If that has no bound, its far tail can
then outweigh all the rest, and no number of replicates settles the result.
"""

import numpy as np

from zoib_jax._base.errors import Caution
from zoib_jax._base.text import Quoted, Text
from zoib_jax._base.wording import number
from zoib_jax._counterfactual.curves import with_values
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.fitted_means import expected, predictors_by_draw, quantile, typical_predictors
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.remedies import with_formulas, with_term
from zoib_jax._model.variable import Variable

_CHANCES = 10.0 ** -np.arange(0.5, 7.5, 0.5)  # of a tail, as far out as the kernels' ranks reach
_MASSES = _CHANCES * (10**0.25 - 10**-0.25)  # that each of those stands for
_MOST_ROWS = 1000
_DRAWS = 16
_MOST_NOISE = 0.2  # of the variable's own variance; beyond it, an indirect effect needs a large K


def simulated_tails(engine: FitEngine) -> dict[str, Caution]:
    """A warning for each variable whose mean is so driven, by its column."""
    study = engine.study
    found = {}
    for variable, parents in zip(study.variables, study.parents, strict=True):
        if (
            np.isfinite(variable.law.support).all()
            or variable.location.parameter.unit == "location"
        ):
            continue
        for parent in (study.variables[k] for k in parents):
            if not np.isfinite(parent.law.support).all() and (
                found_here := _tail(engine, parent, variable)
            ):
                found[variable.column] = found_here
    return found


def _sample(locations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and the share of all that each stands for. The extreme ones are all among them."""
    count = len(locations)
    ranks = np.unique((count * (1 - np.cos(np.linspace(0, np.pi, _MOST_ROWS))) / 2).astype(int))
    return np.argsort(locations)[ranks[:-1]], np.diff(ranks) / count


def _tail(engine: FitEngine, parent: Variable, variable: Variable) -> Caution | None:
    study = engine.study
    size = len(study.frame)
    centre = typical_predictors(engine, parent, _DRAWS)
    sample, shares = _sample(centre[parent.location.name])
    sides = [
        ranks
        for ranks, end in zip((_CHANCES, 1 - _CHANCES), parent.law.support, strict=True)
        if np.isinf(end)
    ]
    rows = np.tile(sample, len(sides) * len(_CHANCES))
    eta = {name: values[rows] for name, values in centre.items()}
    values = quantile(parent, eta, np.repeat(sides, len(sample)))
    within = np.clip(values, parent.y.min(), parent.y.max())
    beyond = np.isfinite(values) & (values != within)
    if not beyond.any():
        return None
    masses = np.outer(np.tile(_MASSES, len(sides)), shares).ravel()[beyond]

    def means(given: np.ndarray) -> np.ndarray:
        frame = study.model_frame.iloc[rows[beyond]]
        frame = with_values(frame, {parent.column: parent.from_unit(given[beyond])})
        etas = predictors_by_draw(engine, variable, rows[beyond], frame, _DRAWS)
        return np.array([expected(variable, eta) for eta in etas])

    with np.errstate(all="ignore"):
        excess = means(values) - means(within)
        sds = np.abs(excess @ masses).mean() / (variable.y.std() / np.sqrt(size))
        noise = (excess**2 @ masses).mean() / variable.y.var()
    if sds <= 1 and noise <= _MOST_NOISE:
        return None
    name = quoted(parent.column)
    tame = f"np.log1p({name})" if parent.family.limits[0] >= 0 else f"np.arcsinh({name})"
    if parent.law.long_tailed and not parent.law.atoms:
        tame = f"np.log({name})"
    observed = parent.from_unit(parent.y)
    reach = f"{number(observed.min())} to {number(observed.max())}"
    harm = f"add about {sds:.1f} SEs to it" if 1 < sds < 100 else "swamp the result with noise"
    finding = Text(
        *("The mean of ", Quoted(variable.column), " is driven by a simulated tail: values of "),
        *(Quoted(parent.column), f" beyond those observed ({reach}), where its model grows "),
        f"exponentially. They {harm}, and a larger K cannot help.",
    )
    right_side = with_term(variable.location, tame, without=parent.column)
    change = with_formulas(study, {variable.location: right_side})
    remedy = Text("Try ", change or f"{tame} in its place", ".")
    return Caution("simulated_tail", finding, remedy)
