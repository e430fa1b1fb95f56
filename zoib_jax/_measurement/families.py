"""Check the columns that have a reliability, and give each noisy variable a normal true score."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd

from zoib_jax._base.calls import argument, family_name, stated_fields
from zoib_jax._base.errors import InputError, collect_warnings
from zoib_jax._base.text import sentence
from zoib_jax._base.wording import suggestion
from zoib_jax._data.columns import is_categorical
from zoib_jax._data.labels import Codes
from zoib_jax._data.responses import check_response, numeric_values
from zoib_jax._families.base import Family
from zoib_jax._families.bounded.tobit import Tobit
from zoib_jax._families.categorical.nominal import Nominal
from zoib_jax._families.gaussian import Gaussian
from zoib_jax._families.law import formula_argument
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.specification import Specification

_RELIABILITY = argument("reliability")


def has_size(family: Family | None, column: pd.Series) -> bool:
    """Whether a column can be a true score plus an error. A covariate has no family."""
    if isinstance(family, Nominal) or column.nunique() <= 2:
        return False
    return family is not None or not is_categorical(column)


def with_true_scores(
    frame: pd.DataFrame,
    spec: Specification,
    variables: Sequence[str],
    covariates: Sequence[str],
    codes: Mapping[str, Codes],
) -> tuple[pd.DataFrame, Specification]:
    """The table with noisy columns as numbers, and the model with normal families for them.

    A `Tobit` stays, since its bounds say where the recorded scores are censored.
    """
    for name in spec.reliability or ():
        _check_role(name, spec, variables, covariates)
    if unused := [x.name for x in spec.covariate_scales if x.name not in covariates]:
        raise InputError(
            f"No formula uses the scale {unused[0]!r}. Add it to them, or leave it out."
        )
    families = dict(zip(variables, (family for _, family in spec.families), strict=True))
    frame = frame.copy(deep=False)
    for name in spec.noisy:
        family = families.get(name)
        if not has_size(family, frame[name]):
            template = (
                "{name!r} is {kind}, so its errors are wrong categories, which no {reliability} "
                "describes. Leave its reliability out."
            )
            kind = "binary" if frame[name].nunique() <= 2 else "nominal"
            raise InputError(sentence(template, name=name, kind=kind, reliability=_RELIABILITY))
        if family is not None and not isinstance(family, Gaussian | Tobit):
            families[name] = _normal(family, name, spec)
            with collect_warnings():  # they are about a likelihood that is not used
                family, column = check_response(family, frame[name], codes.get(name, {}))
            frame[name] = numeric_values(family, column)
    return frame, spec.with_families(list(families.values()))


def _check_role(
    name: str, spec: Specification, variables: Sequence[str], covariates: Sequence[str]
) -> None:
    allowed = [*variables[:-1], *covariates]
    if name in allowed:
        return
    reason = f"is no mediator or covariate of this model. {suggestion(name, allowed)}"
    if name == variables[-1]:
        reason = (
            "is the outcome. Noise there biases no difference in its mean, and the intervals "
            "allow for it already. Leave it out."
        )
    elif name == spec.treatment:
        reason = "is the treatment, which must be known exactly. Leave it out."
    raise InputError(_RELIABILITY, f" names {name!r}, which {reason}")


def _normal(family: Family, name: str, spec: Specification) -> Gaussian:
    """With the terms of the family's mean. Anything else that it states has no counterpart."""
    if family.limits == (0, math.inf):
        template = (
            "{name!r} is modelled as an amount or a count, whose errors grow with its size, but a "
            "reliability gives all rows the same. Make a column of its logarithm, and fit that "
            "with {gaussian} and its own reliability. If it is not skewed, use {gaussian} as it is."
        )
        raise InputError(sentence(template, name=name, gaussian=family_name("Gaussian")))
    stated = stated_fields(family)
    mean = stated.pop("mu", None)
    arguments = {formula_argument(family, p.name) for p in family.parameters}
    lost = [
        k for k, x in stated.items() if k in (*arguments, "exposure") and x not in (None, "~ 1")
    ]
    if any(prior.model in ("mediator", name) for prior in spec.priors):
        lost.append("priors")
    if lost:
        template = (
            "With a reliability, the true score of {name!r} is normal, so its {lost} cannot be "
            "honoured. Leave that out, or state the model with {gaussian}."
        )
        what = lost[0] if lost[0] in ("priors", "exposure") else f"formula for {lost[0]}"
        raise InputError(sentence(template, name=name, lost=what, gaussian=family_name("Gaussian")))
    return Gaussian(f"{quoted(name)} ~ {mean.lstrip('~ ')}" if mean else family.formula)
