"""A study: checked rows, and the models of the variables that follow the treatment."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Code
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Piece
from zoib_jax._base.wording import suggestion
from zoib_jax._data.columns import as_numbers, without_unused_levels_in
from zoib_jax._data.provenance import Provenance
from zoib_jax._formulas.design import Design
from zoib_jax._formulas.parsing import quoted
from zoib_jax._formulas.random_terms import terms_in
from zoib_jax._inference.priors import Normal
from zoib_jax._inference.sampling_design import SamplingDesign
from zoib_jax._model.adaptation import Adaptation, Place
from zoib_jax._model.assembly import Assembly, Coding
from zoib_jax._model.formulas import Formulas, from_text, in_text, resolved, with_added_terms
from zoib_jax._model.groups import Factor
from zoib_jax._model.observations.noisy import Noisy
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.priors import Key, require_known
from zoib_jax._model.rows import Rows, sampling_of
from zoib_jax._model.shrunk.design import Shrinkage
from zoib_jax._model.specification import Specification
from zoib_jax._model.terms import Random, Shrunk
from zoib_jax._model.variable import Variable


class Study(Rows):
    """`variables` are in causal order: post-treatment confounders, mediators, and the outcome.

    Imputed data sets are stacked in one study, which codes them alike. Estimation and pooling take
    its `data_sets`. All else is given the `first`, and so knows of one data set alone.
    """

    def __init__(
        self,
        specification: Specification,
        frame: pd.DataFrame,
        provenance: Provenance,
        prior_scale: float,
        is_resampled: bool = False,
        formulas: Callable[[Rows], Formulas] = resolved,
        adaptation: Adaptation = Adaptation(),  # noqa: B008
        like: "Study | None" = None,
    ) -> None:
        """`is_resampled` is as in `SamplingDesign`. Chosen terms come with their `formulas`.

        A study `like` this one makes its designs quicker to build, and changes nothing in them.
        """
        super().__init__(specification, frame, provenance)
        self.prior_scale = prior_scale
        self.is_resampled = is_resampled
        self._recorded: Study | None = None
        self._coding = Coding.of(self, formulas(self), adaptation)
        self._assemble({} if like is None else like._coding.designs)  # noqa: SLF001

    def _assemble(self, earlier: Mapping[Any, Any] = {}) -> None:
        assembly = Assembly(self, self._coding, Normal(self.prior_scale), earlier)
        self.variables = tuple(map(assembly.variable, range(len(self.modelled))))
        self.factors = self._factors()
        self._check_references()

    def __getstate__(self) -> dict[str, Any]:
        """Copies work out their cached properties again."""
        return {name: value for name, value in vars(self).items() if not hasattr(Study, name)}

    def _changed(self, **attributes: Any) -> "Study":
        study = copy.copy(self)
        vars(study).update(attributes)
        study._assemble()  # noqa: SLF001
        return study

    @property
    def data_sets(self) -> list["Study"]:
        """A study of each imputed data set."""
        return [self] if len(self.provenance.sizes) == 1 else self._parts

    @functools.cached_property
    def _parts(self) -> list["Study"]:
        return [
            self._changed(
                frame=self.frame.iloc[rows],
                filled=self.filled.iloc[rows],
                model_frame=self.model_frame.iloc[rows].reset_index(drop=True),
                provenance=self.provenance.of_data_set(number),
                _coding=self._coding.of_rows(rows),
                _recorded=self._recorded and self._recorded.data_sets[number],
            )
            for number, rows in enumerate(self.provenance.slices)
        ]

    @property
    def size(self) -> int:
        """How many values one data set's table has."""
        return self.provenance.sizes[0] * len(self.frame.columns)

    @property
    def first(self) -> "Study":
        return self.data_sets[0]

    @property
    def formulas(self) -> Formulas:
        """The terms that the specification resolves to, without any that were added."""
        return self._coding.formulas

    @property
    def adaptation(self) -> Adaptation:
        return self._coding.adaptation

    @property
    def correlates_groups(self) -> bool:
        return self.specification.correlate_groups or self.adaptation.correlates_groups

    def of_table(
        self, frame: pd.DataFrame, provenance: Provenance, spec: Specification | None = None
    ) -> "Study":
        """This model, or a stated one, for another table that is to be estimated alike."""
        settings = (self.prior_scale, self.is_resampled)
        if spec is not None:
            return Study(spec, frame, provenance, *settings)
        chosen = (lambda _: self.formulas, self.adaptation)
        return Study(self.specification, frame, provenance, *settings, *chosen, like=self)

    def with_reliabilities(self, reliabilities: Mapping[str, float]) -> "Study":
        """The same terms, with these in place of any that were stated for those columns."""
        stated = {**(self.specification.reliability or {}), **reliabilities}
        spec = dataclasses.replace(self.specification, reliability=stated)
        return self._changed(specification=spec).of_table(self.frame, self.provenance)

    def with_formulas(self, formulas: Formulas) -> "Study":
        return self._changed(_coding=self._coding._replace(formulas=formulas))

    def with_shrinkages(self, shrinkages: Mapping[Place, Shrinkage]) -> "Study":
        adaptation = self.adaptation._replace(shrinkages=dict(shrinkages))
        return self._changed(_coding=self._coding._replace(adaptation=adaptation))

    def adapted(self, adaptation: Adaptation) -> "Study":
        """The study with shrunk terms. Its added terms become the library's choice too.

        So its specification is again what the user stated, and a remedy can build on that.
        """
        formulas = {
            model: {name: with_added_terms(self, self.formulas, model, name) for name in names}
            for model, names in self.formulas.items()
        }
        spec = dataclasses.replace(self.specification, added_terms=())
        adaptation = adaptation._replace(correlates_groups=self.adaptation.correlates_groups)
        settings = (self.prior_scale, self.is_resampled)
        chosen = (lambda _: formulas, adaptation)
        return Study(spec, self.frame, self.provenance, *settings, *chosen, like=self)

    def with_terms(self, terms: Sequence[Key], *, correlate_groups: bool = False) -> "Study":
        """The study with more terms in its predictors, such as "a:m" or "(0 + m | school)".

        They may use the study's own columns and grouping factors.
        """
        for key in terms:
            for term in terms_in(self.names, key.term):
                if term.factor not in self.grouping:
                    raise InputError(
                        f"{key.term!r} needs random effects for {term.factor!r}, which the study "
                        "lacks. Write the term in a formula instead."
                    )
        added = (*self.specification.added_terms, *terms)
        specification = dataclasses.replace(self.specification, added_terms=added)
        coding = self._coding
        if correlate_groups:
            coding = coding._replace(adaptation=self.adaptation._replace(correlates_groups=True))
        return self._changed(specification=specification, _coding=coding)

    def with_columns(self, columns: Mapping[str, np.ndarray]) -> "Study":
        """The same model, with more columns that terms may use."""
        if not columns:
            return self
        rows = Rows(self.specification, self.frame.assign(**columns), self.provenance)
        model_frame = self.model_frame.assign(**columns)
        coding = self._coding._replace(designs=dict(self._coding.designs))
        return self._changed(**vars(rows) | {"model_frame": model_frame, "_coding": coding})

    @functools.cached_property
    def noisy(self) -> dict[str, Noisy]:
        """The observations of true scores, by column. Those of covariates come first."""
        every = (*self._coding.noisy_covariates, *self._coding.observations)
        return {x.column: x for x in every if isinstance(x, Noisy)}

    @property
    def measured(self) -> list[str]:
        """The noisy columns, and the scales that enter as their items' mean."""
        return list(dict.fromkeys([*self.noisy, *self.specification.scales]))

    def with_true_scores(self, values: Mapping[str, np.ndarray]) -> "Study":
        """The study whose designs and variables have these. Its `frame` stays as recorded."""
        if not values:
            return self
        frame = self.model_frame.assign(**values)
        coding = self._coding.at(frame, values)
        return self._changed(model_frame=frame, _coding=coding, _recorded=self)

    @property
    def as_recorded(self) -> "Study":
        """The inverse of `with_true_scores`."""
        return self._recorded or self

    def with_outcome(self, outcome: Variable) -> "Study":
        """The study with another variable of these rows in the last place, for the kernels.

        The earlier variables are unchanged, so the draws of their models still apply.
        """
        study = copy.copy(self)
        study.variables = (*self.intermediates, outcome)
        return study

    @functools.cached_property
    def complete(self) -> "Study":
        """The same model of just the rows that have all of its variables."""
        spec = self.specification
        if not self.provenance.keeps_incomplete:
            return self
        frame = self.frame.drop(columns=list(spec.auxiliary))
        whole = frame.notna().all(axis=1).to_numpy()
        if whole.all():
            return self
        provenance = self.provenance._replace(
            sizes=tuple(int(whole[rows].sum()) for rows in self.provenance.slices),
            positions=self.provenance.positions[whole],
            keeps_incomplete=False,
        )
        spec = dataclasses.replace(spec, priors=(), auxiliary=())
        frame = without_unused_levels_in(frame[whole])
        if not self.adaptation.predictors:
            return self.of_table(frame, provenance, spec)
        # They go through their text, since the columns now have other aliases.
        formulas = functools.partial(from_text, in_text(self.formulas, self.names))
        settings = (self.prior_scale, self.is_resampled)
        return Study(spec, frame, provenance, *settings, formulas, self.adaptation)

    @property
    def intermediates(self) -> tuple[Variable, ...]:
        return self.variables[:-1]

    @functools.cached_property
    def lagged(self) -> list[Variable]:
        """The covariates that are a variable's earlier values. Each borrows its model."""
        stage = self.specification.stage
        variables = []
        for column, source in stage.lagged.items() if stage else ():
            variable = copy.copy(self.variables[self.modelled.index(source)])
            variable.column, variable.seen = column, np.ones(len(self.frame), bool)
            variable.y = variable.scale.to_unit(as_numbers(self.model_frame[column]))
            variables.append(variable)
        return variables

    @property
    def simulated(self) -> tuple[Variable, ...]:
        """The predictors whose values a kernel draws."""
        return *self.intermediates, *self.lagged

    @property
    def outcome(self) -> Variable:
        return self.variables[-1]

    def before(self, variable: Variable) -> tuple[Variable, ...]:
        return self.variables[: self.variables.index(variable)]

    def after(self, variable: Variable) -> tuple[Variable, ...]:
        return self.variables[self.variables.index(variable) + 1 :]

    def variable_of(self, model: str) -> Variable:
        return next(variable for variable in self.variables if variable.model == model)

    @property
    def post_treatment(self) -> tuple[Variable, ...]:
        return self.variables[: len(self.specification.post_treatment)]

    @property
    def mediators(self) -> tuple[Variable, ...]:
        return self.intermediates[len(self.post_treatment) :]

    @property
    def mediator_blocks(self) -> dict[str, tuple[Variable, ...]]:
        """By name, in causal order. Unless blocks were stated, each mediator is one."""
        stated = self.specification.mediator_blocks or [(m.column, 1) for m in self.mediators]
        mediators = iter(self.mediators)
        return {name: tuple(itertools.islice(mediators, size)) for name, size in stated}

    def refuse_part_of_a_block(self, columns: Collection[str], name: str | Piece) -> None:
        """Refuse the estimand `name` if these columns are only some of a block's mediators."""
        for block, members in self.mediator_blocks.items():
            named = [m.column for m in members if m.column in columns]
            if 0 < len(named) < len(members):
                raise InputError(
                    name,
                    f" for {named[0]!r} depends on the order within the block {block!r}, "
                    "which is unknown. List the mediators in an order that you assume.",
                )

    @property
    def predictors(self) -> list[Predictor]:
        return [p for variable in self.variables for p in variable.regression.predictors.values()]

    @property
    def designs(self) -> list[Design]:
        """Those of the formulas."""
        return list(dict.fromkeys(d for v in self.variables for d in v.regression.designs))

    @property
    def shrunk(self) -> list[Shrunk]:
        return [term for variable in self.variables for term in variable.regression.shrunk]

    def _factors(self) -> list[Factor]:
        """The sampler takes a factor with slopes first, and else the one with more groups."""
        terms = [term for variable in self.variables for term in variable.regression.random]
        correlated = self.correlates_groups
        factors = [
            Factor(self.frame[name], groups, [x for x in terms if x.factor == name], correlated)
            for name, groups in self._coding.groups.items()
        ]
        if len(factors) > 1 and all(factor.has_slopes for factor in factors):
            raise InputError(
                f"Only one grouping column can have random slopes. Give {factors[1].column!r} just "
                f"(1 | {quoted(factors[1].column)})."
            )
        return sorted(factors, key=lambda factor: (not factor.has_slopes, -len(factor.levels)))

    def _check_references(self) -> None:
        for number, variable in enumerate(self.variables):
            if late := variable.regression.inputs.intersection(self.modelled[number:]):
                raise InputError(
                    f"{min(late)!r} does not come before {variable.column!r}, so it cannot predict "
                    "it."
                )
        offsets = {p.keys[k] for p in self.predictors for k in p.offset.columns}
        free = [key for p in self.predictors for key in p.keys if key not in offsets]
        spreads = [key for factor in self.factors for key in factor.keys]
        require_known(self.specification.priors, free, spreads)

    @functools.cached_property
    def parents(self) -> list[tuple[int, ...]]:
        """For each variable, the numbers of the earlier ones that it is regressed on."""
        inputs = (variable.regression.inputs for variable in self.variables)
        return [tuple(k for k, name in enumerate(self.modelled) if name in x) for x in inputs]

    @functools.cached_property
    def covariates(self) -> list[str]:
        """The columns that formulas use, other than the treatment and the modelled variables."""
        used = {name for design in self.designs for name in design.inputs}
        used -= {self.specification.treatment, *self.modelled}
        return [name for name in self.frame.columns if name in used]

    def mediator_number(self, name: Any) -> int:
        """A mediator's place among the variables. The only one needs no name."""
        columns = [mediator.column for mediator in self.mediators]
        if name is None and len(columns) > 1:
            example = Code(f"mediator={columns[0]!r}", f"--sensitivity-mediator {columns[0]}")
            raise InputError("This fit has several mediators. Name one, as in ", example, ".")
        name = columns[0] if name is None else name
        if isinstance(name, str) and name not in columns and name in self.mediator_blocks:
            name = self.mediator_blocks[name][0].column
        if not isinstance(name, str) or name not in columns:
            raise InputError(f"{name!r} is no mediator of this fit. {suggestion(name, columns)}")
        return self.modelled.index(name)

    @property
    def outermost(self) -> Factor:
        """The factor with the fewest groups."""
        return min(self.factors, key=lambda factor: len(factor.levels))

    @functools.cached_property
    def crossed(self) -> bool:
        """Whether there are two factors, of which neither is nested in the other."""
        return not all(self.is_of_groups(self.outermost.column, f.column) for f in self.factors)

    @functools.cached_property
    def sampling(self) -> SamplingDesign:
        """In a stack, each data set's weights and numbers follow those of the one before."""
        if len(self.data_sets) > 1:
            arrays = zip(*(study.sampling[:4] for study in self.data_sets), strict=True)
            return self.first.sampling.with_rows(*map(np.concatenate, arrays))
        groups = self.frame[self.outermost.column] if self.factors else None
        return sampling_of(self, groups, self.is_resampled)

    def effects_by_row(
        self, effects: Mapping[str, Any], rows: Any = slice(None)
    ) -> dict[Random, Any]:
        """Each random term's effects[column, row], from each factor's effects[effect, group]."""
        return {
            term: effects[factor.column][place][:, factor.codes[rows]]
            for factor in self.factors
            for term, place in factor.places.items()
        }
