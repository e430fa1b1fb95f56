"""How the noisy scores and scales were measured: reliabilities, units and loadings."""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from zoib_jax._base.calls import keyword
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Labels, Name, Text, in_labels, listed, sentence
from zoib_jax._data.labels import checked_labels
from zoib_jax._inference.posterior import Posterior, by_draw
from zoib_jax._inference.true_scores.one_factor import one_factor
from zoib_jax._model.observations.items import ByItems
from zoib_jax._model.study import Study
from zoib_jax._records.context import Context, Question
from zoib_jax._records.record import exact_record
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.tables.readable import Readable, View, labelled
from zoib_jax._results.tables.text import wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = ["score", "item"]


def _source(study: Study, name: str) -> Text:
    """Such as "a reliability of 0.8, as stated"."""
    spec = study.specification
    parts = []
    if scale := spec.scales.get(name):
        items = (Text(Name(x), " (reversed)" if x in scale.reverse else "") for x in scale.items)
        is_modelled = isinstance(study.noisy.get(name), ByItems)
        kind = "ordinal items " if scale.ordinal else "items "
        parts.append(Text("the ", kind if is_modelled else "items ", listed(items)))
    if name in study.noisy and name in (stated := spec.reliability or {}):
        errors = "censored" if np.isfinite(study.noisy[name].ends).any() else "normal"
        parts.append(Text(f"a stated reliability of {stated[name]:g}, with {errors} errors"))
    return Text(parts[0], ", and ", parts[1]) if len(parts) > 1 else parts[0]


def measurements_in_lines(study: Study) -> list[Text]:
    """For a fit's description."""
    return [Text("Measurement of ", Name(x), ": ", _source(study, x)) for x in study.measured]


class Measurements(Readable):
    """The noisy scores and the scales of a fit. Make one with `Fit.measurements`."""

    def __init__(self, study: Study, posterior: Posterior, context: Context) -> None:
        if not study.measured:
            raise InputError(
                "This fit takes every value at face value. Use zj.Scale, or fit with ",
                keyword("reliability"),
                ".",
            )
        self._study, self._posterior = study, posterior
        self._context = context.about(Question("loadings"), ("Loadings",), ())
        self._names: Labels = {}
        self._by_items = {k: x for k, x in study.noisy.items() if isinstance(x, ByItems)}

    def _labelled(self, labels: Labels) -> Self:
        clone = copy.copy(self)
        vars(clone)["_names"] = {**self._context.labels, **labels}
        return clone

    def _estimates(self, name: str) -> Estimates:
        """One scale's loadings, whose intervals allow for any imputations and design."""
        noisy, posterior = self._by_items[name], self._posterior
        draws = by_draw(posterior.coefficients[noisy.model_of_errors]["parameters"])
        original = (
            posterior.original[noisy.model_of_errors]["parameters"]
            if posterior.original
            else draws[:0]
        )
        values = (noisy.loadings(draws), noisy.loadings(original))
        return Estimates(exact_record(*values, self._index(name), self._context))

    def _index(self, name: str) -> pd.MultiIndex:
        items = self._study.specification.scales[name].items
        words = [[self._names.get(x, x) for x in columns] for columns in ([name], items)]
        return pd.MultiIndex.from_product(words, names=_LEVELS)

    def _of_scale(self, name: str, level: float) -> pd.DataFrame:
        study = self._study
        if noisy := self._by_items.get(name):
            table = self._estimates(name).summary(level)[["estimate", "sd", "lower", "upper"]]
            parameters = self._posterior.estimate_of(noisy.model_of_errors)
            assert parameters is not None
            return table.assign(standardised=noisy.standardised_loadings(parameters))
        factor = one_factor(study.provenance.answers_to(name), study.provenance.weights)
        columns = {"estimate": factor.loadings, "standardised": factor.standardised}
        return pd.DataFrame(columns, self._index(name))

    def loadings(self, level: float = 0.95) -> pd.DataFrame:
        """By score and item, after any reversal. A scale's average 1.

        `standardised` is an item's correlation with the true score. A scale that enters as its
        items' mean has no intervals, since its loadings are no part of the model.

        Example:
            ```python
            fit.measurements().loadings()
            ```
        """
        scales = self._study.specification.scales
        tables = [self._of_scale(name, level) for name in scales if len(scales[name].items) > 2]
        columns = ["estimate", "sd", "lower", "upper", "standardised"]
        if not tables:
            return pd.DataFrame([], pd.MultiIndex.from_tuples([], names=_LEVELS), columns, float)
        return pd.concat(tables).reindex(columns=columns)

    @property
    def draws(self) -> pd.DataFrame:
        """One row a draw, and a column for each loading that the model estimates."""
        parts = [self._estimates(name).draws for name in self._by_items]
        return pd.concat(parts, axis=1) if parts else pd.DataFrame()

    def _reliability(self, name: str) -> float:
        study = self._study
        if name in (stated := study.specification.reliability or {}):
            return stated[name]
        answers, weights = study.provenance.answers_to(name), study.provenance.weights
        if (noisy := self._by_items.get(name)) is None:
            return one_factor(answers, weights).reliability
        parameters = self._posterior.estimate_of(noisy.model_of_errors)
        assert parameters is not None
        variance = noisy.factor.true_sd**2 + noisy.factor.error_sd**2
        return 1 - noisy.error_variance(parameters) / variance

    def summary(self) -> pd.DataFrame:
        """Each score's reliability, and the mean and SD of the values that the model uses.

        A scale's reliability is that of its items' mean in a complete row, as is McDonald's ω.

        Example:
            ```python
            fit.measurements().summary()["reliability"]
            ```
        """
        study = self._study
        rows = {}
        for name in study.measured:
            seen = study.frame[name].notna().to_numpy()
            values, weights = study.model_frame[name][seen], study.provenance.weights[seen]
            spread = np.sqrt(np.cov(values, aweights=weights))
            moments = (np.average(values, weights=weights), float(spread))
            rows[self._names.get(name, name)] = (self._reliability(name), *moments)
        columns = ["reliability", "mean", "sd"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("score")

    def _sentences(self) -> Iterator[Text]:
        study = self._study
        for name, (reliability, mean, sd) in zip(
            study.measured, self.summary().to_numpy(), strict=True
        ):
            scale = study.specification.scales.get(name)
            unit = (
                "is in the units of the items' mean"
                if scale
                else "is in the units of the recorded one"
            )
            if name not in study.noisy:
                unit = "is the items' mean"
            if name in self._by_items and scale and scale.ordinal:
                unit = "has units that are set to be near those of the items' mean"
            is_stated = name in (study.specification.reliability or {})
            template = (
                "The score {name} has {source}.{estimate} {kind} {unit}, with a mean of {mean:.3g} "
                "and an SD of {sd:.3g}."
            )
            yield sentence(
                template,
                name=Name(name),
                source=_source(study, name),
                estimate=""
                if is_stated
                else f" Their mean has a reliability of {reliability:.2f}.",
                kind="Its true value" if name in study.noisy else "It",
                unit=unit,
                mean=mean,
                sd=sd,
            )
        if self.loadings()["sd"].isna().any():
            yield Text("A scale that enters as its items' mean has no intervals for its loadings.")

    @property
    def description(self) -> list[str]:
        """A few sentences on each score."""
        return [in_labels(text, self._names) for text in self._sentences()]

    def _view(self) -> View:
        loadings = self.loadings(self._level).drop(columns="sd")
        heading = "Loadings of the items" if len(loadings) else "Noisy scores"
        table = loadings if len(loadings) else self.summary()
        return [heading], table, list(map(wrapped, self.description))

    def plot(self, *, labels: Labels | None = None) -> "Figure":
        """Each score's reliability, and its items' standardised loadings.

        Example:
            ```python
            fit.measurements().plot()
            ```
        """
        from zoib_jax._plots.measurements import loadings

        shown = labelled(self, checked_labels(labels))
        return loadings(shown.summary()["reliability"], shown.loadings()["standardised"])
