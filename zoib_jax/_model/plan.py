"""Which coefficients are estimated in a data set, in which blocks, and which are fixed."""

from collections.abc import Mapping, Sequence

import numpy as np

from zoib_jax._base.wording import examples, label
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
        nothing = next(iter(thetas.values()))[..., :0]
        found: ByParameter = {}
        for predictor, coordinates in self.coordinates.items():
            own = found.setdefault(predictor.model, {})
            own[predictor.name] = coordinates.coefficients(thetas.get(predictor, nothing))
        return found

    def theta(self, block: Block, coefficients: ByParameter) -> np.ndarray:
        """One block's θ[..., coordinate]."""
        parts = [self.coordinates[p].theta(coefficients[p.model][p.name]) for p in block.predictors]
        return np.concatenate(parts, axis=-1)

    def _add(self, variable: Variable) -> None:
        y = variable.observation.scored
        fixed = variable.law.offsets(y)
        if fixed:
            unreached = [
                name for atom, name in variable.named_atoms.items() if not (y == atom).any()
            ]
            self.notes.append(
                f"No row of {variable.column!r} is at {examples(unreached)}, so the model puts no "
                f"mass there, by fixing {', '.join(fixed)} far out."
            )
        if variable.level:
            self.notes.append(
                f"{variable.column!r} is constant within the groups of {variable.level!r}, so it "
                "is modelled once a group, on predictors that are constant within them too."
            )
        parts = variable.law.parts(y)
        for name, predictor in variable.regression.predictors.items():
            width = len(predictor.design.columns)
            scales = np.ones(width) * any(name in part.parameters for part in parts)
            offsets = fixed.get(name, 0.0) * predictor.design.intercepts
            self.coordinates[predictor] = Coordinates(
                scales, offsets, np.zeros(width), np.eye(width)
            )
            if not scales.any():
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
            name = f"{variable.model} {', '.join(part.parameters)}"
            meanings = "; ".join(predictor.parameter.meaning for predictor in predictors[:2])
            data = self._data(predictors, part)
            block = Block(name, f"{variable.column!r} ({meanings})", predictors, data, events)
            if part.uncensored is not None:
                block = block._replace(
                    name=f"{variable.model} {part.parameters[0]}",
                    description=f"{variable.column!r} ({predictors[0].parameter.meaning})",
                    uncensored=int(part.uncensored.sum()),
                )
            self.blocks.append(block)

    def _fix_uninformed(self, variable: Variable, predictor: Predictor, rows: np.ndarray) -> None:
        """Where all of an amount's rows are 0, the prior alone would set a mean on a log scale."""
        if columns := uninformed_columns(predictor.design, rows):
            self.coordinates[predictor].scales[columns] = 0
            self.notes.append(
                f"The rows where {variable.column!r} is above 0 say nothing of "
                f"{examples(predictor.design.columns[k] for k in columns)}, so in its "
                f"{predictor.name} regression that is fixed at 0."
            )

    def _data(self, predictors: Sequence[Predictor], part: LikelihoodPart) -> BlockData:
        # Predictors with one design share one array, which then stays in the cache.
        pairs = [(p.design.factual, self.coordinates[p]) for p in predictors]
        designs = [
            x if np.array_equal(own.basis, np.eye(x.shape[1])) else x @ own.basis
            for x, own in pairs
        ]
        likelihood, statistics = part.log_likelihood, part.statistics
        if any(own.centres.any() for _, own in pairs):
            likelihood = WithOffsets(likelihood)
            statistics = np.vstack(
                [statistics, *(x @ (own.mixing @ own.centres) for x, own in pairs)]
            )
        has_priors = any(
            self.coordinates[p].scales[list(p.common.stated)].any() for p in predictors
        )
        prior = predictors[0].common.prior
        return BlockData(
            likelihood, designs, part.rows, statistics, prior, part.shrink or has_priors
        )

    def _settle_bound(
        self, variable: Variable, predictor: Predictor, part: LikelihoodPart
    ) -> tuple[LikelihoodPart, int]:
        """Fix the log-odds of a bound that no row reaches, or that all do; arm by arm if need be.

        Left to the prior, its slopes would invent mass in counterfactual rows. Returns the part
        without the rows so settled, and the fewest events in any arm that remains.
        """
        assert part.events is not None
        design = predictor.design
        scales, offsets, *_ = self.coordinates[predictor]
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
            offsets[start] = FAR if count else -FAR
            rows &= ~at_risk
            where = f" with {design.arms[0]} = {label(design.arms[1][arm])}" if design.arms else ""
            self.notes.append(
                f"The model of {variable.column!r} ({predictor.parameter.meaning}) is fixed, since "
                f"{'every' if count else 'no'} row{where} is at that bound."
            )
        return part._replace(rows=rows), min(fewest, default=0)
