"""Worlds with known coefficients: their true effects, and data drawn from them."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from zoib_jax._analysis.fit import Fit
from zoib_jax._base import arguments, limits
from zoib_jax._base.compile import Program
from zoib_jax._base.errors import InputError, collect_warnings, suggestion
from zoib_jax._data.columns import as_frame
from zoib_jax._data.population import select
from zoib_jax._data.preparation import prepare, specify
from zoib_jax._data.responses import BOUND_TOLERANCE, FINE_TOLERANCE, numeric_values
from zoib_jax._data.study import Response, Study
from zoib_jax._effects import estimands
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._families.base import Family
from zoib_jax._families.bernoulli import Bernoulli
from zoib_jax._families.discrete import DiscreteFamily
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._results.coefficients import coefficient_index

Coefficients = Mapping[tuple[str, str, str], float]
"""Values by (model, parameter, term), as in the index of `Fit.coefficients().summary()`."""

_icdf = Program(lambda family, eta, u: family.icdf(eta, u))


class Scenario:
    """A data-generating process: rows of treatment and covariates, two models, their coefficients.

    Args:
        data: The population's rows. The mediator and the outcome need not be among the columns.
        coefficients: {(model, parameter, term): value} in the user's units; any left out are 0.

    The other arguments are those of `zoib_jax.fit`.
    """

    def __init__(
        self,
        data: Any,
        *,
        treatment: str,
        mediator: Family | str,
        outcome: Family | str,
        coefficients: Coefficients,
        covariates: Sequence[str] = (),
        control: Any = None,
        treated: Any = None,
        heterogeneous: bool = False,
    ) -> None:
        options = {"control": control, "treated": treated, "heterogeneous": heterogeneous}
        spec = specify(treatment, mediator, outcome, covariates, **options)
        frame, rng = as_frame(data).copy(), np.random.default_rng(0)
        # Designs need some values of each response. Simulated mediators then replace the
        # placeholders, so that knots and the like suit the world being described.
        for family in (spec.mediator, spec.outcome):
            column = family.formula.split("~")[0].strip().strip("`")
            frame[column] = rng.permutation(_placeholder(family, len(frame)))
        with collect_warnings():
            self._adopt(prepare(frame, spec, "raise"), 0.0, coefficients)
            frame[self._study.mediator.column] = self._draw(
                self._study.mediator, self._study.model_frame, rng
            ).array
            self._adopt(prepare(frame, spec, "raise"), 0.0, coefficients)

    @classmethod
    def from_fit(cls, fit: Fit, changes: Coefficients | None = None) -> "Scenario":
        """The fit's rows and estimated coefficients, with some of them changed."""
        if fit._study.specification.weights or fit._study.specification.cluster:
            raise InputError(
                "A scenario has independent, equally weighted rows. Make it from a fit without "
                "cluster= and weights=."
            )
        scenario = cls.__new__(cls)
        scenario._adopt(fit._study, fit.coefficients()._estimate(), changes or {})
        return scenario

    def _adopt(self, study: Study, values: Any, changes: Coefficients) -> None:
        index = coefficient_index(study)
        known = dict(zip(index, np.broadcast_to(values, len(index)).tolist(), strict=True))
        for key, value in changes.items():
            if key not in known:
                raise InputError(f"The model has no coefficient {key!r}. {suggestion(key, known)}")
            known[key] = arguments.finite_numbers(f"The coefficient {key!r}", [value])[0]
        self._study, self._coefficients = (
            study,
            pd.Series(list(known.values()), index, name="value"),
        )

    @property
    def coefficients(self) -> pd.Series:
        """Every coefficient, by model, parameter and term."""
        return self._coefficients.copy()

    @property
    def true_effects(self) -> pd.Series:
        """The five average effects over the scenario's rows, by quadrature."""
        return self._true_effects.copy()

    @functools.cached_property
    def _true_effects(self) -> pd.Series:
        study = self._study
        chains = len(study.parts)
        coefficients = {
            r.role: {k: np.tile(v, (chains, 1, 1)) for k, v in self._standardised(r).items()}
            for r in study.responses
        }
        settings = Settings("nuts", 1, 1, 0, 1.0, None, 0)
        evaluator = Evaluator(study, Posterior(coefficients, [], []), settings, False)
        method = estimands.Method("quadrature", 1, None, False)
        found = estimands.effects(evaluator, select(study)._replace(sampled=False), method, "mean")
        return found.draws.mean().rename("truth")

    def _standardised(self, response: Response) -> dict[str, np.ndarray]:
        index, found = self._coefficients.index.droplevel("term"), {}
        for name in response.designs:
            matrix, shift = response.unit_change(name)
            own = self._coefficients[index.isin([(response.role, name)])].to_numpy()
            found[name] = np.linalg.solve(matrix, own - shift)
        return found

    def _draw(self, response: Response, frame: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
        family, theta = response.family, self._standardised(response)
        matrices = {design: design.matrix(frame) for design in set(response.designs.values())}
        eta = {name: matrices[design] @ theta[name] for name, design in response.designs.items()}
        with jax.enable_x64(True):
            y = np.asarray(
                _icdf(family._anonymous(), eta, rng.uniform(1e-12, 1 - 1e-12, len(frame)))
            )
        if isinstance(family, DiscreteFamily):
            level_of = dict(zip(family.scores, family.levels or (), strict=True))
            return pd.Series(response.from_unit(y)).map(level_of)
        # Interior values keep clear of the bounds, or a fit would take them for point masses.
        lower, upper = (
            end + side * 2 * (FINE_TOLERANCE if bound == 0 else BOUND_TOLERANCE)
            for end, bound, side in zip(family._support, family.limits, (1, -1), strict=True)
        )
        return pd.Series(
            response.from_unit(np.where(np.isin(y, family.atoms), y, np.clip(y, lower, upper)))
        )

    def _data(self, n: int | None, rng: np.random.Generator) -> pd.DataFrame:
        study = self._study
        rows = (
            np.arange(study.provenance.sizes[0])
            if n is None
            else rng.integers(len(study.frame), size=n)
        )
        data, frame = (
            f.iloc[rows].reset_index(drop=True) for f in (study.frame, study.model_frame)
        )
        for response in study.responses:
            data[response.column] = self._draw(response, frame, rng)
            frame[response.column] = numeric_values(response.family, data[response.column])
        return data

    def __getstate__(self) -> dict[str, Any]:
        """Workers rebuild the designs, which hold functions that cannot be pickled."""
        study = self._study
        return {
            "study": (study.specification, study.frame, study.provenance),
            "values": self._coefficients,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._study, self._coefficients = Study(*state["study"]), state["values"]

    def __repr__(self) -> str:
        study = self._study
        path = f"{study.specification.treatment} → {study.mediator.column} → {study.outcome.column}"
        return (
            f"Scenario({path}, {len(study.frame):,} rows, {len(self._coefficients)} coefficients)"
        )


def _placeholder(family: Family, count: int) -> np.ndarray:
    if isinstance(family, DiscreteFamily):
        if family.levels is None and not isinstance(family, Bernoulli):
            raise InputError(f"To simulate {family.formula!r}, give its levels=.")
        return np.resize(np.array(family.levels or (0, 1), object), count)
    ranks, (lower, upper) = (np.arange(count) + 0.5) / count, family.limits
    if np.isfinite([lower, upper]).all():
        return lower + (upper - lower) * ranks
    if np.isfinite([lower, upper]).any():
        return lower - np.log(ranks) if np.isfinite(lower) else upper + np.log(ranks)
    return ndtri(ranks)


class Simulation(NamedTuple):
    """A simulated data set, and the true average effects of the world it came from."""

    data: pd.DataFrame
    true_effects: pd.Series


def as_scenario(source: Scenario | Fit) -> Scenario:
    if not isinstance(source, Scenario | Fit):
        raise InputError(f"Simulate from a zj.Scenario or a fit, not from {type(source).__name__}.")
    return source if isinstance(source, Scenario) else Scenario.from_fit(source)


def check_size(n: int | None) -> int | None:
    return None if n is None else arguments.whole_number("n", n, 1, limits.ROWS)


def simulate(source: Scenario | Fit, n: int | None = None, *, seed: int = 0) -> Simulation:
    """Draw a mediator and an outcome for each row.

    Args:
        source: A scenario, or a fit, whose estimates are then taken as the truth.
        n: Sample this many rows with replacement. By default the rows are used as they are.
        seed: The random seed.
    """
    scenario = as_scenario(source)
    data = scenario._data(check_size(n), np.random.default_rng(arguments.seed_number(seed)))
    return Simulation(data, scenario.true_effects)
