"""Warnings that a correction for noise may be wrong."""

import re

import numpy as np
from scipy import special

from zoib_jax._base.calls import Code
from zoib_jax._base.errors import warn
from zoib_jax._base.text import Quoted, Text, listed, sentence
from zoib_jax._data.columns import is_categorical
from zoib_jax._extensions.feigned_curves import feigning_scores
from zoib_jax._extensions.modes import Modes
from zoib_jax._families.scale import Scale
from zoib_jax._inference.true_scores.one_factor import OneFactor, one_factor
from zoib_jax._measurement.gaps import as_predictors
from zoib_jax._model.observations.items import ByItems
from zoib_jax._model.study import Study

_PILE = 0.15  # of the rows, at one end
_FEWEST_VALUES = 4
_OCCASIONS = frozenset("pre post base baseline bl before after follow up fu t w wave time".split())
# Correlations from which a covariate looks like a baseline: with a like name, a like SD or neither.
_IF_NAMED, _IF_ALIKE, _IN_ANY_CASE = 0.15, 0.3, 0.5
_SIGNIFICANCE = 0.002
_MOST_RMSEA, _MOST_RESIDUAL = 0.1, 0.07
_LEAST_SHIFT = 0.2  # SDs of an item


def warn_of_doubtful_errors(study: Study) -> None:
    """`study` is one data set, with its recorded scores."""
    if baselines := unstated_baselines(study):
        example = {**(study.specification.reliability or {}), **dict.fromkeys(baselines, 0.8)}
        flags = " ".join(f"--reliability {name} 0.8" for name in baselines)
        remedy = sentence(
            "State each one's reliability too, as in {example}, or 1 if it is exact.",
            example=Code(f"reliability={example!r}", flags),
        )
        warn("noisy_baseline", finding_on_baselines(baselines), remedy)
    warn_of_piles(study)
    for name, scale in study.specification.scales.items():
        answers = study.provenance.answers_to(name)
        others = study.frame[[*study.on_paths, *study.covariates]].drop(columns=name)
        factor = one_factor(answers, study.sampling.weights, as_predictors(others))
        if isinstance(study.noisy.get(name), ByItems) or name == study.outcome.column:
            _warn_unless_one_factor(scale, factor)
        if name in study.noisy:
            _warn_of_shifted_items(study, scale, answers, factor)


def finding_on_baselines(baselines: dict[str, str]) -> Text:
    pairs = (
        Text(Quoted(x), " looks like a baseline of ", Quoted(of)) for x, of in baselines.items()
    )
    return Text(
        listed(pairs),
        ", but is taken as exact. If it is noisy too, correcting the mediator alone overshoots.",
    )


def _stem(name: str) -> list[str]:
    words = re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    return [word for word in words if word not in _OCCASIONS] or words


def unstated_baselines(study: Study) -> dict[str, str]:
    """The covariates without a reliability that look like an earlier value of another column."""
    spec, frame = study.specification, study.frame
    mediators = [x.column for x in study.intermediates if x.column in study.noisy]
    outcome = study.outcome.column
    baselines = {}
    for name in study.covariates:
        column = frame[name]
        is_stated = name in (spec.reliability or {}) or name in spec.scales
        if is_stated or is_categorical(column) or column.nunique() < _FEWEST_VALUES:
            continue
        for mediator in mediators:
            correlation = column.corr(frame[mediator])
            is_alike = 2 / 3 < column.std() / frame[mediator].std() < 3 / 2
            least = _IF_ALIKE if is_alike else _IN_ANY_CASE
            if correlation >= (_IF_NAMED if _stem(name) == _stem(mediator) else least):
                baselines[name] = mediator
            elif _stem(name) == _stem(outcome) and abs(correlation) >= _IF_NAMED:
                baselines.setdefault(name, outcome)
    return baselines


def warn_of_piles(study: Study) -> None:
    scales = study.specification.scales
    for name, noisy in study.noisy.items():
        if isinstance(noisy, ByItems) and scales[name].ordinal:
            continue
        values = study.frame[name].dropna()
        share, end = max((float(np.mean(values == x)), x) for x in (values.min(), values.max()))
        if share > _PILE:
            template = (
                "{name} is at its end, {end:g}, in {share:.0%} of the rows. With so many there, "
                "the correction depends on what the errors do at that end, which no data show."
            )
            remedy = Text("Compare a mediator's normal errors with the censored ones of Tobit.")
            if isinstance(noisy, ByItems):
                remedy = Text("Model its items with ", Code("ordinal=True", "--ordinal"), ".")
            warn(
                "noisy_score_piled",
                sentence(template, name=Quoted(name), end=end, share=share),
                remedy,
            )


def warn_of_feigned_curves(study: Study) -> None:
    """`study` is one data set, with the terms that are to be estimated."""
    shrunk = (x for term in study.shrunk for x in term.design.shrinkage.products)
    curved = {part.basis.inputs[0] for product in shrunk for part in product if part.start}
    curved |= {x for x in study.noisy for d in study.designs if not d.is_linear_in(x)}
    if curved.isdisjoint(study.noisy):
        return
    for name in sorted(curved.intersection(feigning_scores(study, Modes(study)))):
        finding = sentence(
            "The true score of {name} is not normal, and with noise that feigns a curve. So a part "
            "of the fitted curve in it may be false, and may bias the indirect effect.",
            name=Quoted(name),
        )
        remedy = sentence(
            "Fit a transformed score that is nearer to normal, or its items with {ordinal}.",
            ordinal=Code("ordinal=True", "--ordinal"),
        )
        warn("skewed_true_score", finding, remedy)


def _warn_unless_one_factor(scale: Scale, factor: OneFactor) -> None:
    """By the RMSEA and the residual correlations. Three items always fit."""
    residuals, count = factor.residuals, len(scale.items)
    degrees_of_freedom = np.count_nonzero(factor.pairs) // 2 - count
    if degrees_of_freedom < 1:
        return
    loadings = factor.standardised
    relative = np.linalg.solve(np.outer(loadings, loadings) + np.diag(1 - loadings**2), residuals)
    rows = np.median(factor.pairs[factor.pairs > 0])
    statistic = rows * np.trace(relative @ relative) / 2
    rmsea = np.sqrt(max(statistic / degrees_of_freedom - 1, 0) / rows)
    typical = np.sqrt(np.mean(residuals[factor.pairs > 0] ** 2))
    is_clear = special.chdtrc(degrees_of_freedom, statistic) < _SIGNIFICANCE
    if is_clear and (rmsea > _MOST_RMSEA or typical > _MOST_RESIDUAL):
        first, second = divmod(int(residuals.argmax()), count)
        finding = sentence(
            "The items of {name} do not fit one factor (RMSEA {rmsea:.2f}). Most of all, {first!r} "
            "and {second!r} correlate at {seen:.2f}, where one score would give {fitted:.2f}.",
            name=Quoted(scale.name),
            rmsea=rmsea,
            first=scale.items[first],
            second=scale.items[second],
            seen=factor.correlations[first, second],
            fitted=loadings[first] * loadings[second],
        )
        remedy = "Split the scale, or replace items that nearly repeat each other by their mean."
        warn("items_not_one_factor", finding, remedy)


def _warn_of_shifted_items(
    study: Study, scale: Scale, answers: np.ndarray, factor: OneFactor
) -> None:
    """Test whether an item differs between the arms by more than the other items imply."""
    tests = []
    for number, item in enumerate(scale.items):
        others = np.where(np.arange(len(scale.items)) == number, np.nan, answers)
        expected = factor.intercepts[number] + factor.loadings[number] * factor.scores(others)
        residuals = (answers[:, number] - expected) / factor.sds[number]
        weights = study.sampling.weights * ~np.isnan(residuals)
        residuals = np.nan_to_num(residuals)
        for arm, rows in study.arms.items():
            if min(np.count_nonzero(weights[side]) for side in (rows, ~rows)) < 2:
                continue
            sides = np.array([weights * side / (weights @ side) for side in (rows, ~rows)])
            means = sides @ residuals
            influence = [1, -1] @ (sides * (residuals - means[:, None]))
            error = np.sqrt(study.sampling.covariance(influence[None])[0, 0])
            if abs(shift := means[0] - means[1]) > _LEAST_SHIFT:
                tests.append((round(abs(shift) / error, 6), shift, item, arm))
    if not tests:
        return
    z, shift, item, arm = max(tests, key=lambda test: test[:2])
    count = len(scale.items) * max(len(study.arms) - 1, 1)
    if 2 * special.stdtr(study.sampling.degrees_of_freedom, -z) < 5 * _SIGNIFICANCE / count:
        finding = sentence(
            "The item {item!r} responds to the treatment apart from its scale {name}: where {arm}, "
            "it is {size:.2f} SDs {side} than the other items imply. The errors must not depend on "
            "the treatment.",
            item=item,
            name=Quoted(scale.name),
            arm=arm,
            size=abs(shift),
            side="higher" if shift > 0 else "lower",
        )
        warn(
            "item_responds_to_treatment", finding, "See whether the results hold without that item."
        )
