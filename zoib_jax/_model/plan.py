"""Which coefficients are estimated in a data set, in which blocks, and which are fixed."""

from collections.abc import Mapping, Sequence

import numpy as np

from zoib_jax._base.text import Equals, Level, Quoted, Text, joined, sentence
from zoib_jax._base.wording import examples
from zoib_jax._families.base import FAR, LikelihoodPart
from zoib_jax._inference.block_data import BlockData, WithOffsets
from zoib_jax._inference.posterior import ByParameter
from zoib_jax._model.blocks import Block
from zoib_jax._model.coordinates import Coordinates, with_separate_products, with_stated_priors
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.rare_levels import lone_columns, uninformed_columns
from zoib_jax._model.variable import Variable


class Plan:
    """A bound that no row reaches has fixed coefficients, and is in no block."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.blocks: list[Block] = []  # without their random effects
        self.coordinates: dict[Predictor, Coordinates] = {}
        self.notes: list[str] = []  # on what was fixed, for the diagnostics
        for variable in variables:
            self._add(variable)

    @property
    def estimated(self) -> list[Predictor]:
        return [predictor for block in self.blocks for predictor in block.predictors]

    def coefficients(self, thetas: Mapping[Predictor, np.ndarray]) -> ByParameter:
        """Every predictor's coefficients[..., column], from the θ of the estimated ones."""
        shape = next(iter(thetas.values())).shape[:-1]
        by_model: ByParameter = {}
        for predictor in self.coordinates:
            theta = thetas.get(predictor, np.zeros((*shape, predictor.shrunk_width)))
            by_model.setdefault(predictor.model, {}).update(self.of_predictor(predictor, theta))
        return by_model

    def of_predictor(self, predictor: Predictor, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Its coefficients by name. In its θ, those of a shrunk term come last."""
        common, shrunk = np.split(theta, [theta.shape[-1] - predictor.shrunk_width], axis=-1)
        by_name = {predictor.name: self.coordinates[predictor].coefficients(common)}
        if predictor.shrunk:
            by_name[predictor.shrunk.name] = shrunk
        return by_name

    def theta(self, block: Block, coefficients: ByParameter) -> np.ndarray:
        """One block's θ[..., coordinate]."""
        parts = []
        for p in block.predictors:
            parts.append(self.coordinates[p].theta(coefficients[p.model][p.name]))
            if p.shrunk:
                parts.append(coefficients[p.model][p.shrunk.name])
        return np.concatenate(parts, axis=-1)

    def _note(self, variable: Variable, template: str, **values: object) -> None:
        self.notes.append(sentence(template, column=Quoted(variable.column), **values))

    def _add(self, variable: Variable) -> None:
        y = variable.observation.scored
        fixed = variable.law.fixed_intercepts(y)
        if fixed:
            unreached = (x for atom, x in variable.named_atoms.items() if not (y == atom).any())
            self._note(
                variable,
                "No row of {column} is at {levels}, so the model puts no mass there, by fixing "
                "{names} far out.",
                levels=joined(", ", (Level(variable.column, x) for x in unreached)),
                names=", ".join(fixed),
            )
        if variable.constant_within:
            self._note(
                variable,
                "{column} is constant within the groups of {factor}, so it is modelled once a "
                "group, on predictors that are constant within them too.",
                factor=Quoted(variable.constant_within),
            )
        parts = variable.law.parts(y)
        for name, predictor in variable.regression.predictors.items():
            width = len(predictor.design.columns)
            is_estimated = any(name in part.parameters for part in parts)
            scales = np.full(width, float(is_estimated))
            fixed_values = fixed.get(name, 0.0) * predictor.design.intercepts
            coordinates = Coordinates(scales, fixed_values, np.zeros(width), np.eye(width))
            self.coordinates[predictor] = coordinates
            if not is_estimated:
                self._state_priors(predictor)
        for part in parts:
            self._add_block(variable, part._replace(rows=part.rows & variable.counted))

    def _state_priors(self, predictor: Predictor) -> None:
        separate = with_separate_products(predictor, self.coordinates[predictor])
        self.coordinates[predictor] = with_stated_priors(predictor, separate)

    def _add_block(self, variable: Variable, part: LikelihoodPart) -> None:
        predictors = tuple(variable.regression.predictors[name] for name in part.parameters)
        events = None
        if part.events is not None:
            part, events = self._settle_bound(variable, predictors[0], part)
        for predictor in predictors:
            if variable.law.long_tailed and events is None and not part.rows.all():
                self._fix_uninformed(variable, predictor, part.rows)
            if predictor.role == "spread":
                lone = lone_columns(variable, predictor, part.rows)
                self.coordinates[predictor].scales[lone] = 0
            self._state_priors(predictor)
        if part.rows.any():
            uncensored = None if part.uncensored is None else int(part.uncensored.sum())
            # A hazard has a parameter for each piece of time, so its first one names the block.
            named = predictors if uncensored is None else predictors[:1]
            name = f"{variable.model} {', '.join(p.name for p in named)}"
            meanings = "; ".join(p.parameter.meaning for p in named[:2])
            words = Text(Quoted(variable.column), f" ({meanings})")
            crude = next(x for x in (part.events, part.uncensored, variable.y) if x is not None)
            data = self._data(predictors, part, variable.log_tilt)
            data = data._replace(response=np.asarray(crude, float), log_tilt=variable.log_tilt)
            self.blocks.append(Block(name, words, predictors, data, events, uncensored=uncensored))

    def _fix_uninformed(self, variable: Variable, predictor: Predictor, rows: np.ndarray) -> None:
        """Fix slopes that no positive amount informs, since their prior would explode the mean."""
        if columns := uninformed_columns(predictor.design, rows):
            self.coordinates[predictor].scales[columns] = 0
            self._note(
                variable,
                "The rows where {column} is above 0 say nothing of {terms}, so in its {name} "
                "regression that is fixed at 0.",
                terms=examples(predictor.design.columns[k] for k in columns),
                name=predictor.name,
            )

    def _data(
        self, predictors: Sequence[Predictor], part: LikelihoodPart, offset: float
    ) -> BlockData:
        # Predictors with one design share one array, which then stays in the cache.
        pairs = [(p.design.factual, self.coordinates[p]) for p in predictors]
        designs = [x if c.is_plain else x @ c.basis for x, c in pairs]
        for k, p in enumerate(predictors):
            if p.shrunk:
                designs[k] = np.hstack([designs[k], p.shrunk.design.factual])
        likelihood, statistics = part.log_likelihood, part.statistics
        if offset or any(c.centres.any() for _, c in pairs):
            likelihood = WithOffsets(likelihood)
            offsets = (offset + x @ (c.mixing @ c.centres) for x, c in pairs)
            statistics = np.vstack([statistics, *offsets])
        stated = (self.coordinates[p].scales[list(p.common.stated)] for p in predictors)
        is_penalised = part.shrink or any(scales.any() for scales in stated)
        prior = predictors[0].common.prior
        data = BlockData(likelihood, designs, part.rows, statistics, prior, is_penalised)
        return data._replace(shrunk=tuple(p.shrunk_width for p in predictors))

    def _settle_bound(
        self, variable: Variable, predictor: Predictor, part: LikelihoodPart
    ) -> tuple[LikelihoodPart, int]:
        """Fix the log-odds of a bound that no row reaches, or that all do; arm by arm if need be.

        Left to the prior, its slopes would invent mass in counterfactual rows. Returns the part
        without the rows so settled, and the fewest events in any arm that remains.
        """
        assert part.events is not None
        design = predictor.design
        scales, fixed_values, *_ = self.coordinates[predictor]
        width = len(design.centre)  # of one arm's columns
        rows = part.rows.copy()
        fewest = []
        for arm, start in enumerate(np.flatnonzero(design.intercepts)):
            at_risk = part.rows & (design.factual[:, start] == 1)
            count = int(part.events[at_risk].sum())
            if rare := min(count, int(at_risk.sum()) - count):
                fewest.append(rare)
                if part.shrink and width > 1:
                    narrowed = np.sqrt(rare / (width - 1)) / predictor.common.prior.sd
                    scales[start + 1 : start + width] = min(narrowed, 1)
                continue
            scales[start : start + width] = 0
            fixed_values[start] = FAR if count else -FAR
            rows &= ~at_risk
            where = design.arms and Text(" with ", Equals(design.arms[0], design.arms[1][arm]))
            self._note(
                variable,
                "The model of {column} ({meaning}) is fixed, since {which} row{where} is at that "
                "bound.",
                meaning=predictor.parameter.meaning,
                which="every" if count else "no",
                where=where or "",
            )
        return part._replace(rows=rows), min(fewest, default=0)
