"""The plain record behind every result."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.errors import label


class Modelled(NamedTuple):
    kind: str
    role: str
    column: str


class Context(NamedTuple):
    """What a set of numbers is about."""

    estimand: tuple[Any, ...]  # its name and options; equal for results that can be subtracted
    title: str
    units: str
    population: str
    treatment: str
    control: Any
    treated: Any
    variables: tuple[Modelled, ...]  # in causal order
    chains: int
    copies: int  # trailing rows that come from a bootstrap's original sample, and are no draws
    source: str  # identifies the fit, in any process
    uncertain: bool  # whether the coefficients vary; if not, there is no interval to widen
    intervals: str  # how they were found, in words
    labels: Mapping[str, str] = {}  # the file's descriptions of the columns
    scale: str = "difference"
    groups: str = ""  # with random effects, over which groups it is averaged
    new_groups: bool = False
    imputations: int = 1  # data sets, whose draws follow one another
    portable: bool = True  # whether what simulates it again can be pickled

    @property
    def is_ratio(self) -> bool:
        """If so, the values are logarithms."""
        return self.scale.endswith("ratio")

    @property
    def outcome(self) -> str:
        return self.variables[-1].column

    @property
    def mediators(self) -> list[str]:
        return [variable.column for variable in self.variables if variable.kind == "mediator"]

    @property
    def comparison(self) -> str:
        return f"{self.treatment} = {label(self.treated)} against {label(self.control)} (control)"

    @property
    def caption(self) -> tuple[str, str]:
        """A figure's title and units."""
        return f"{self.title}: {self.comparison}{self.scope}", self.units

    @property
    def scope(self) -> str:
        """Whom it is about, to be added to a title."""
        return f", for {self.population}" * bool(self.population) + f", in {self.groups}" * bool(
            self.groups
        )


class Precision(NamedTuple):
    """The g-formula's numerical error, for each draw and quantity."""

    noise: np.ndarray | None  # mean 0, and the variance that simulation adds; None if unknown
    K: int | None = None  # if the result was simulated
    most_K: int = 0  # up to which it is raised unasked
    quadrature_error: np.ndarray | None = None
    rounding: Any = 0.0  # noise below this is that of float32


class Record(NamedTuple):
    """The numbers of a result, as the package's own modules hand them over."""

    values: np.ndarray  # [draw, quantity]; the draws are followed by `Context.copies`
    index: pd.Index  # type: ignore[assignment]
    context: Context
    precision: Precision
    details: Mapping[str, Any] = {}  # what only some kinds of result have
    cautions: tuple[str, ...] = ()  # warnings about these numbers, for a report to repeat
    at_K: "Callable[[int], Record] | None" = None  # simulates it again, unless the user chose K
    call: str = ""  # the code that gives it


def side_by_side(records: Sequence[Record], index: pd.Index, K: int = 0) -> Record:
    """One record of several, after simulating again with K replicates any that had fewer and
    may."""
    first = records[0]
    at_K = functools.partial(side_by_side, records, index) if first.at_K else None
    records = [at_least(record, K) for record in records]

    def joined(field: str) -> Any:
        parts = [getattr(record.precision, field) for record in records]
        return None if parts[0] is None else np.hstack(parts)

    precision = first.precision._replace(
        noise=joined("noise"),
        quadrature_error=joined("quadrature_error"),
        K=min((r.precision.K for r in records if r.precision.K), default=None),
    )
    values = np.hstack([record.values for record in records])
    return first._replace(values=values, index=index, precision=precision, at_K=at_K)


def at_least(record: Record, K: int) -> Record:
    return record.at_K(K) if record.at_K and (record.precision.K or K) < K else record
