"""A study's rows and designs, in the padded tiles that kernels take."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.sizes import shared_width
from zoib_jax._counterfactual.designs import Counterfactual
from zoib_jax._counterfactual.population import Population
from zoib_jax._counterfactual.shrunk import ShrunkCounterfactual
from zoib_jax._engine.base import Job
from zoib_jax._gformula.mechanisms import Regressions, Regressors, Theta, Wiring, side_by_side
from zoib_jax._gformula.tiles import Model, Shared, Weighting, cut, tiled, with_columns
from zoib_jax._inference.replication import ReplicateWeights
from zoib_jax._model.predictor import AnyDesign, Predictor
from zoib_jax._model.specification import Arm
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_BATCH_ROWS = 16_384
_FEW_ROWS = 2048

Designs = tuple[AnyDesign, ...]
"""Those whose columns stand side by side in one term of a kernel."""


class _Built(NamedTuple):
    frame: pd.DataFrame
    key: Any  # all else that they depend on
    regressors: list[dict[Designs, Regressors]]  # of each data set in a batch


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

    def _padded(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        """The parts' values[..., column] side by side, with as many columns as kernels take."""
        values = np.concatenate(list(parts), axis=-1)
        return with_columns(values, self._width(values.shape[-1]))

    def _fixed_terms(self, predictor: Predictor) -> list[dict[str, AnyDesign]]:
        """For each of its fixed terms in a kernel, the names of the coefficients and their designs.

        With few rows, the shrunk term joins the common one, so that more models share a program.
        """
        common: dict[str, AnyDesign] = {predictor.name: predictor.design}
        if not predictor.shrunk:
            return [common]
        shrunk: dict[str, AnyDesign] = {predictor.shrunk.name: predictor.shrunk.design}
        return (
            [common | shrunk] if self._study.provenance.sizes[0] <= _FEW_ROWS else [common, shrunk]
        )

    def theta(
        self, variable: Variable, coefficients: Mapping[str, np.ndarray], dtype: Any
    ) -> Theta:
        """A variable's coefficients[run, column], as its mechanism takes them."""
        terms = map(self._fixed_terms, variable.regression.predictors.values())
        return {
            next(iter(term)): self._padded(coefficients[name].astype(dtype) for name in term)
            for term in itertools.chain(*terms)
        }

    def mechanism(self, variable: Variable) -> tuple[Regressions, list[Designs]]:
        """A variable's predictors for the kernels, and the designs of each of their terms."""
        terms: dict[Wiring, Designs] = {}
        for name, p in variable.regression.predictors.items():
            constant = variable.law.takes_any_shapes and p.role == "spread" and len(p.keys) == 1
            for fixed in self._fixed_terms(p):
                wiring = Wiring(name, next(iter(fixed)), constant=constant and not p.shrunk)
                terms[wiring] = tuple(fixed.values())
        for number, factor in enumerate(self._study.factors):
            for term, place in factor.places.items():
                if term.model == variable.model:
                    terms[Wiring(term.parameter, None, number, place.start)] = (term.design,)
        return Regressions(variable.law, tuple(terms)), list(terms.values())

    def as_observed(self, designs: Designs, rows: np.ndarray, dtype: Any) -> Regressors:
        """A term as one tile, under each row's own treatment and mediators."""
        factual = self._padded(design.factual[rows] for design in designs)
        base = np.ascontiguousarray(factual.T, dtype)[None, :, None]
        return Regressors(base, base[:, :0], np.zeros((0, 0, base.shape[1]), dtype), ())

    def arrays(
        self, job: Job, data_set: int, dtype: Any, is_bootstrap: bool
    ) -> tuple[Model, Shared]:
        """One data set's model and rows."""
        model, shared = self.averaging(job, data_set, dtype, is_bootstrap)
        regressors = self._regressors(job, data_set, dtype)
        mechanisms, designs = zip(*map(self.mechanism, self._study.variables), strict=True)
        inputs = tuple([regressors[design] for design in of_terms] for of_terms in designs)
        return model._replace(mechanisms=mechanisms), shared._replace(inputs=inputs)

    def averaging(
        self, job: Job, data_set: int, dtype: Any, is_bootstrap: bool
    ) -> tuple[Model, Shared]:
        """The same without any variable. New rows have fixed weights, even in a bootstrap."""
        study = self._study
        population = job.population
        rows, order = self._order(population, data_set)
        weighting: Weighting = "resample" if is_bootstrap else "dirichlet"
        if population.sampled:
            weights = study.sampling.weights[rows]
            units = study.sampling.units[rows]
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
        replication = None
        if weighting == "resample":
            replication = study.data_sets[data_set].sampling.replication
        if isinstance(replication, ReplicateWeights):
            weights /= weights.sum()
        model = Model((), job.schedule, weighting, population.new_groups, apart)
        return model, Shared(
            (),
            cut(weights.astype(dtype), pad_with_zeros=True),
            cut(units[order]),
            tuple(cut(codes[order]) for codes in groups),
            replication=replication,
        )

    def rows_of(self, population: Population, data_set: int) -> pd.DataFrame:
        """Those of one data set, as the kernels take them."""
        rows, order = self._order(population, data_set)
        return population.frame.iloc[rows.start + order]

    def inputs(
        self, variable: Variable, frame: pd.DataFrame, arms: Sequence[Arm], dtype: Any
    ) -> list[Regressors]:
        """Those of a variable's mechanism, for any rows."""

        @functools.cache
        def of_term(designs: Designs) -> Regressors:
            whole = side_by_side([self.counterfactuals[x].regressors(frame, arms) for x in designs])
            return tiled(whole, self._width(whole.base.shape[-1]), dtype)

        return list(map(of_term, self.mechanism(variable)[1]))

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

    def _regressors(self, job: Job, data_set: int, dtype: Any) -> dict[Designs, Regressors]:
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

    def _of_batch(self, job: Job, batch: range, dtype: Any) -> list[dict[Designs, Regressors]]:
        study, population = self._study, job.population
        orders = (self._order(population, data_set) for data_set in batch)
        rows = np.concatenate([part.start + order for part, order in orders])
        frame = population.frame.iloc[rows]
        arms = list(map(study.specification.arm, (population.control, population.treated)))
        by_data_set: list[dict[Designs, Regressors]] = [{} for _ in batch]

        @functools.lru_cache(None if len(rows) <= _BATCH_ROWS else 0)  # large ones serve one term
        def of_design(design: AnyDesign) -> Regressors:
            factual = design.factual[rows] if population.frame is study.model_frame else None
            return self.counterfactuals[design].regressors(frame, arms, job.held, factual)

        terms = (self.mechanism(variable)[1] for variable in study.variables)
        for designs in dict.fromkeys(itertools.chain(*terms)):
            whole = side_by_side(list(map(of_design, designs)))
            # With an axis for the data sets after that of the arms, all are tiled at once.
            shape = (len(arms), len(batch), len(rows) // len(batch))
            base, slope = (x.reshape(*shape, x.shape[-1]) for x in (whole.base, whole.slope))
            whole = tiled(
                whole._replace(base=base, slope=slope), self._width(base.shape[-1]), dtype
            )
            for number, by_design in enumerate(by_data_set):
                base, slope = (np.ascontiguousarray(x[..., number, :]) for x in whole[:2])
                by_design[designs] = whole._replace(base=base, slope=slope)
        return by_data_set
