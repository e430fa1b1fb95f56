"""The scale on which a skewed or unbounded mediator enters each later regression.

Under a log link, a straight line in such a mediator grows exponentially, and its simulated tail can
outweigh all the rest. So there it enters by its logarithm, or levels off beyond the data.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from zoib_jax._base.text import Name, Quoted, Text
from zoib_jax._base.wording import show
from zoib_jax._extensions.modes import AtMode, Modes
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.adaptation import Place
from zoib_jax._model.formulas import Formula, has_default_terms
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_SKEWED = 1.0
_CLEAR_GAIN = 2.0  # in log-likelihood, before the usual scale gives way to the other
_STEEP = 1.0  # the slope, for each SD, from which even a normal tail can drive a mean


class Scaled(NamedTuple):
    study: Study
    origins: dict[tuple[str, str], float]  # of each logarithm, by model and mediator
    words: list[Text]


def _origin(mediator: Variable) -> float | None:
    """Where the logarithmic scale of a count or an amount starts. Other variables have none."""
    law = mediator.law
    if mediator.family.limits != (0, math.inf) or not (law.step or law.long_tailed):
        return None
    if law.step or not law.atoms:
        return -1.0 if law.step else 0.0
    # Zero goes just below the small amounts, whatever their units.
    values = mediator.from_unit(mediator.y[mediator.seen])
    return -float(f"{np.quantile(values[values > 0], 0.1):.1g}")


def _term(mediator: Variable, origin: float | None, *, levels_off: bool) -> str:
    term = quoted(mediator.column)
    if levels_off:
        values = mediator.from_unit(mediator.y[mediator.seen])
        low, high = show(values.min()), show(values.max())
        is_from_zero = mediator.family.limits[0] == 0 and origin != 0
        term = f"np.minimum({term}, {high})" if is_from_zero else f"np.clip({term}, {low}, {high})"
    if origin is None:
        return term
    if origin == 0:
        return f"np.log({term})"
    return f"np.log1p({term})" if origin == -1 else f"np.log1p({term} / {show(-origin)})"


def _with_term(study: Study, places: Collection[Place], column: str, term: str) -> Study:
    """The study with a term in place of a column, in these predictors' terms and products."""
    names = study.names
    alias = names.alias(column)
    formulas = {model: dict(by_parameter) for model, by_parameter in study.formulas.items()}
    for model, parameter in places:
        fixed, random = formulas[model][parameter]
        texts = (
            ":".join(term if x.expr == alias else names.written(str(x)) for x in old.factors)
            for old in fixed
        )
        formulas[model][parameter] = Formula(list(names.parse(" + ".join(texts))), random)
    return study.with_formulas(formulas)


def _log_likelihood(at: AtMode) -> float:
    return sum(float(mode.rows.values @ mode.weights) for mode in at.modes)


def _is_steep(at: AtMode, model: str, column: str) -> bool:
    location = at.study.variable_of(model).location
    slopes = at.coefficients[model][location.name][location.design.columns_using(column)]
    return bool(np.abs(slopes).max(initial=0) > _STEEP)


def with_suitable_scales(study: Study, places: Collection[Place], modes: Modes) -> Scaled:
    """Only default terms change. A written formula keeps the mediator as it is written."""
    origins, words = {}, []
    for variable in study.variables:
        changing = [
            (p.model, p.name)
            for p in variable.regression.predictors.values()
            if (p.model, p.name) in places
            and has_default_terms(study, variable.family, p.parameter)
        ]
        explodes = variable.grows_exponentially
        for mediator in (*study.before(study.variable_of(variable.model)), *study.lagged):
            column = mediator.column
            is_used = (variable.model, variable.location.name) in changing
            if mediator.is_bounded or not is_used or column not in variable.regression.inputs:
                continue

            def entering(origin: float | None, levels_off: bool) -> Study:
                term = _term(mediator, origin, levels_off=levels_off)  # noqa: B023
                return _with_term(study, changing, column, term)  # noqa: B023

            origin = _origin(mediator)
            levels_off = explodes and origin is not None
            if origin is not None and (explodes or _skewness(mediator.y[mediator.seen]) > _SKEWED):
                gain = _log_likelihood(modes.of(entering(origin, False)))
                gain -= _log_likelihood(modes.of(study))
                if gain > (-_CLEAR_GAIN if explodes else _CLEAR_GAIN):
                    origins[variable.model, column] = origin
                    levels_off = False
            origin = origins.get((variable.model, column))
            if explodes and not levels_off:
                levels_off = _is_steep(modes.of(entering(origin, False)), variable.model, column)
            if levels_off or origin is not None:
                study = entering(origin, levels_off)
                words.append(_in_words(mediator, variable, origin is not None, levels_off))
    return Scaled(study, origins, words)


def _in_words(mediator: Variable, variable: Variable, is_logged: bool, levels_off: bool) -> Text:
    scale = " on a logarithmic scale" if is_logged else ""
    reach = " held within its observed range" if levels_off else ""
    both = " and" if scale and reach else ""
    return Text(Name(mediator.column), scale, both, reach, " for ", Quoted(variable.column))


def _skewness(x: np.ndarray) -> float:
    """SciPy's would bring in `scipy.stats`, which is slow to import."""
    centred = x - x.mean()
    return float(np.mean(centred**3) / np.mean(centred**2) ** 1.5)
