"""Find a mean that is driven by simulated values far beyond any that were observed.

Under a log link, a mean grows exponentially with a mediator. If that has no bound, its far tail can
then outweigh all the rest, and no number of replicates settles the result.
"""

import itertools

import numpy as np

from zoib_jax._base.calls import Change
from zoib_jax._base.errors import Caution
from zoib_jax._base.text import Quoted, Text, sentence
from zoib_jax._base.wording import number
from zoib_jax._counterfactual.curves import with_values
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.fitted_means import expected, predictors_by_draw, quantile, typical_predictors
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.remedies import with_formulas, with_term
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_CHANCES = 10.0 ** -np.arange(0.5, 7.5, 0.5)  # of a tail, as far out as the kernels' ranks reach
_MASSES = _CHANCES * (10**0.25 - 10**-0.25)  # that each of those stands for
_MOST_ROWS = 1000
_DRAWS = 16
_MOST_NOISE = 0.2  # of the variable's own variance; beyond it, an indirect effect needs a large K


def simulated_tails(engine: FitEngine) -> dict[str, Caution]:
    """A warning for each variable whose mean is so driven, by its column."""
    study = engine.study
    cautions = {}
    for variable, parents in zip(study.variables, study.parents, strict=True):
        if not variable.grows_exponentially:
            continue
        for parent in (study.variables[k] for k in parents):
            if not parent.is_bounded and (caution := _tail(engine, parent, variable)):
                cautions[variable.column] = caution
    return cautions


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
    sides = list(itertools.compress((_CHANCES, 1 - _CHANCES), np.isinf(parent.law.support)))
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
    harm = f"add about {sds:.1f} SEs to it" if 1 < sds < 100 else "swamp the result with noise"
    finding = sentence(
        "The mean of {column} is driven by a simulated tail: values of {parent} beyond those "
        "observed ({reach}), where its model grows exponentially. They {harm}, and a larger K "
        "cannot help.",
        column=Quoted(variable.column),
        parent=Quoted(parent.column),
        reach=f"{number(observed.min())} to {number(observed.max())}",
        harm=harm,
    )
    change = _in_place_of(study, variable, parent.column, tame) or f"{tame} in its place"
    return Caution("simulated_tail", finding, Text("Try ", change, "."))


def _in_place_of(study: Study, variable: Variable, column: str, tame: str) -> Change | None:
    """The variable's mean with a tame function of a column, also in that column's products."""
    predictor = variable.location
    names = predictor.design.names
    has_priors = any(prior.model == variable.model for prior in study.specification.priors)
    if has_priors or any(column in term.design.inputs for term in predictor.random):
        return None  # those name the column as it is
    terms = [tame]
    for term in predictor.common.terms:
        others = [names.written(str(x)) for x in term.factors if column not in names.used_in([x])]
        if len(others) < len(term.factors):
            terms.append(":".join([*others, tame]))
    right_side = with_term(predictor, " + ".join(dict.fromkeys(terms)), without=column)
    return with_formulas(study, {predictor: right_side})
