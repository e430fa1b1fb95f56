"""A study's rows and designs, in the padded tiles that kernels take."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.sizes import shared_width
from zoib_jax._counterfactual.designs import Counterfactual
from zoib_jax._counterfactual.population import Population
from zoib_jax._counterfactual.shrunk import ShrunkCounterfactual
from zoib_jax._engine.base import Job
from zoib_jax._gformula.mechanisms import Regressions, Regressors, Wiring
from zoib_jax._gformula.tiles import Model, Shared, Weighting, cut, tiled, with_columns
from zoib_jax._model.predictor import AnyDesign
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_BATCH_ROWS = 16_384


class _Built(NamedTuple):
    frame: pd.DataFrame
    key: Any  # all else that they depend on
    regressors: list[dict[AnyDesign, Regressors]]  # of each data set in a batch


class Layout:
    """Building counterfactual designs is slow, so the last ones are kept."""

    def __init__(self, study: Study) -> None:
        self._study = study
        widths = [len(design.columns) for design in study.designs]
        # Products are a smaller part of a kernel's work than of the sampler's, so it pads more.
        rows = study.provenance.sizes[0] // 2
        self._width = functools.partial(shared_width, others=widths, rows=rows)
        self._last: _Built | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies start without the caches."""
        return type(self), (self._study,)

    @functools.cached_property
    def counterfactuals(self) -> dict[AnyDesign, Counterfactual | ShrunkCounterfactual]:
        study = self._study
        of_formulas = {design: Counterfactual(study, design) for design in study.designs}
        shrunk = {term.design: ShrunkCounterfactual(study, term.design) for term in study.shrunk}
        return {**of_formulas, **shrunk}  # type: ignore[dict-item]

    def padded(self, coefficients: np.ndarray) -> np.ndarray:
        """coefficients[..., column], with as many columns as the padded designs have."""
        return with_columns(coefficients, self._width(coefficients.shape[-1]))

    def mechanism(self, variable: Variable) -> tuple[Regressions, list[AnyDesign]]:
        """A variable's predictors for the kernels, and the design of each of their terms."""
        terms: dict[Wiring, AnyDesign] = {}
        for name, p in variable.regression.predictors.items():
            constant = variable.law.takes_any_shapes and p.role == "spread" and len(p.keys) == 1
            terms[Wiring(name, name, constant=constant and not p.shrunk)] = p.design
            if p.shrunk:
                terms[Wiring(name, p.shrunk.name)] = p.shrunk.design
        for number, factor in enumerate(self._study.factors):
            for term, place in factor.places.items():
                if term.model == variable.model:
                    terms[Wiring(term.parameter, None, number, place.start)] = term.design
        return Regressions(variable.law, tuple(terms)), list(terms.values())

    def as_observed(self, design: AnyDesign, rows: np.ndarray, dtype: Any) -> Regressors:
        """A design as one tile, under each row's own treatment and mediators."""
        base = np.ascontiguousarray(self.padded(design.factual[rows]).T, dtype)[None, :, None]
        return Regressors(base, base[:, :0], np.zeros((0, 0, base.shape[1]), dtype), ())

    def arrays(
        self, job: Job, data_set: int, dtype: Any, is_bootstrap: bool
    ) -> tuple[Model, Shared]:
        """One data set's model and rows. New rows have fixed weights, even in a bootstrap."""
        study = self._study
        population = job.population
        rows, order = self._order(population, data_set)
        weighting: Weighting = "resample" if is_bootstrap else "dirichlet"
        if population.sampled:
            weights = study.sampling.weights[rows]
            units = study.sampling.clusters[rows]
        else:
            weighting = "fixed"
            weights = np.ones(rows.stop)
            units = np.zeros(rows.stop, np.int32)
        groups = [f.codes_of(population.frame[f.column].iloc[rows]) for f in study.factors]
        apart = 0
        if population.apart is not None:
            units = groups[population.apart]
            apart = len(study.factors[population.apart].levels)
            weighting = "fixed"
            weights = 1 / np.bincount(units)[units]
        weights = weights[order] / np.bincount(order)[order]
        regressors = self._regressors(job, data_set, dtype)
        mechanisms, designs = zip(*map(self.mechanism, study.variables), strict=True)
        is_resampled = weighting == "resample"
        model = Model(mechanisms, job.schedule, weighting, population.new_groups, apart)
        return model, Shared(
            tuple([regressors[design] for design in of_terms] for of_terms in designs),
            cut(weights.astype(dtype), pad_with_zeros=True),
            cut(units[order]),
            tuple(cut(codes[order]) for codes in groups),
            resamples=study.data_sets[data_set].sampling.resamples if is_resampled else None,
        )

    def _order(self, population: Population, data_set: int) -> tuple[slice, np.ndarray]:
        """A data set's rows, and the order in which the kernels take them.

        A subgroup's rows are repeated in place of the others: less noise, for the same program.
        """
        rows = slice(0, len(population.frame))
        if population.sampled:
            rows = self._study.provenance.slices[data_set]
        selected = population.selected[rows]
        return rows, np.resize(np.flatnonzero(selected), len(selected))

    def _batch(self, population: Population, data_set: int) -> range:
        """The data sets whose designs are built with this one's: in few rows, calls cost most."""
        sizes = self._study.provenance.sizes
        imputation = self._study.provenance.imputation
        # Unless covariates were imputed, the first data set stands for all.
        differ = not imputation or not imputation.filled.keys().isdisjoint(self._study.covariates)
        is_batched = population.sampled and differ and len(set(sizes)) == 1
        step = max(_BATCH_ROWS // sizes[0], 1) if is_batched else 1
        first = data_set - data_set % step
        return range(first, min(first + step, len(sizes)))

    def _regressors(self, job: Job, data_set: int, dtype: Any) -> dict[AnyDesign, Regressors]:
        population = job.population
        batch = self._batch(population, data_set)
        held = [(number, values.tobytes()) for number, values in job.held.items()]
        levels = (population.control, population.treated)
        key = (levels, dtype, batch, held, population.selected.tobytes())
        last = self._last
        if last is None or last.frame is not population.frame or last.key != key:
            last = _Built(population.frame, key, self._of_batch(job, batch, dtype))
            # Those of the sample as it is are asked for again, so one-off ones leave them in place.
            if len(batch) > 1 or (population.frame is self._study.model_frame and not held):
                self._last = last
        return last.regressors[batch.index(data_set)]

    def _of_batch(self, job: Job, batch: range, dtype: Any) -> list[dict[AnyDesign, Regressors]]:
        study, population = self._study, job.population
        orders = (self._order(population, data_set) for data_set in batch)
        rows = np.concatenate([part.start + order for part, order in orders])
        frame = population.frame.iloc[rows]
        arms = list(map(study.specification.arm, (population.control, population.treated)))
        by_data_set: list[dict[AnyDesign, Regressors]] = [{} for _ in batch]
        for design, counterfactual in self.counterfactuals.items():
            factual = design.factual[rows] if population.frame is study.model_frame else None
            whole = counterfactual.regressors(frame, arms, job.held, factual)
            # With an axis for the data sets after that of the arms, all are tiled at once.
            shape = (len(arms), len(batch), len(rows) // len(batch))
            base, slope = (x.reshape(*shape, x.shape[-1]) for x in (whole.base, whole.slope))
            whole = tiled(
                whole._replace(base=base, slope=slope), self._width(base.shape[-1]), dtype
            )
            for number, by_design in enumerate(by_data_set):
                base, slope = (np.ascontiguousarray(x[..., number, :]) for x in whole[:2])
                by_design[design] = whole._replace(base=base, slope=slope)
        return by_data_set
