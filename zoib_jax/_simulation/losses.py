"""How a simulated study loses values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError
from zoib_jax._base.wording import suggestion
from zoib_jax._formulas.design import Design
from zoib_jax._missing.gaps import numeric_frame
from zoib_jax._model.study import Study

Losses = Mapping[str | tuple[str, ...], float | Mapping[str, float]]
"""By column, or by columns that go together: a share, or the log-odds' coefficients by term."""


class Loss(NamedTuple):
    """Columns that a row loses together."""

    columns: tuple[str, ...]
    coefficients: dict[str, float]  # of the log-odds, by term

    def chances(self, study: Study, frame: pd.DataFrame) -> np.ndarray:
        """For each row of a complete table, in which every modelled variable is a number."""
        eta = np.full(len(frame), self.coefficients.get("Intercept", 0.0))
        for term in (term for term in self.coefficients if term != "Intercept"):
            design = Design(study.names.parse(term), study.names, frame)
            if len(design.columns) != 2:
                raise InputError(
                    f"The term {term!r} in missing= gives {len(design.columns) - 1} columns, but "
                    "has one coefficient. Name one level, as in \"I(site == 'B')\"."
                )
            eta += self.coefficients[term] * (design.factual * design.scale + design.centre)[:, 1]
        return special.expit(eta)


def losses_of(study: Study, given: Any) -> tuple[Loss, ...]:
    if not isinstance(given, Mapping):
        raise InputError(f"missing must map columns to shares, as in {{'y': 0.2}}, not {given!r}.")
    known = [*study.modelled, *study.covariates]
    losses = []
    for key, how in given.items():
        columns = key if isinstance(key, tuple) else (key,)
        for name in columns:
            if name not in known:
                raise InputError(f"A scenario cannot lose {name!r}. {suggestion(name, known)}")
        coefficients = {}
        if isinstance(how, Mapping):
            for term, value in how.items():
                name = f"The coefficient of {term!r}"
                coefficients[term] = float(arguments.finite_numbers(name, [value])[0])
        else:
            (share,) = arguments.probabilities(f"The missing share of {key!r}", [how], closed=True)
            coefficients["Intercept"] = float(special.logit(share))
        losses.append(Loss(columns, coefficients))
        losses[-1].chances(study, numeric_frame(study))  # refuses a bad term before any fit
    return tuple(losses)
