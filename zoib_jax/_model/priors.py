"""Priors that the user states for single coefficients, in the user's units."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import Normal

from zoib_jax._base import arguments
from zoib_jax._base.calls import method
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import sentence
from zoib_jax._base.wording import suggestion


class Key(NamedTuple):
    """The name of a coefficient, as in the index of `Fit.coefficients`."""

    model: str
    parameter: str
    term: str

    def __repr__(self) -> str:
        return repr(tuple(self))  # as users type it


class Prior(NamedTuple):
    """A normal prior for one coefficient."""

    model: str
    parameter: str
    term: str
    mean: float
    sd: float

    @property
    def key(self) -> Key:
        return Key(self.model, self.parameter, self.term)


def as_priors(given: Any) -> tuple[Prior, ...]:
    if given is None or (isinstance(given, tuple) and all(isinstance(x, Prior) for x in given)):
        return given or ()
    example = "{('outcome', 'mu', 'm'): Normal(0, 0.5)}"
    if not isinstance(given, Mapping):
        raise InputError(f"priors must map coefficients to distributions, such as {example}.")
    priors = []
    for key, prior in given.items():
        if not (isinstance(key, tuple) and len(key) == 3 and all(isinstance(k, str) for k in key)):
            raise InputError(
                f"A prior's key is (model, parameter, term), as in {example}, not {key!r}."
            )
        if type(prior) is not Normal or prior.shape() != ():
            raise InputError(
                f"The prior of {key!r} must be NumPyro's Normal of one number, not a "
                f"{type(prior).__name__} of shape {np.shape(getattr(prior, 'loc', ()))}. For other "
                "priors, use zj.numpyro_model and zj.from_samples."
            )
        priors.append(checked(*key, float(prior.loc), float(prior.scale)))
    return tuple(priors)


def checked(model: str, parameter: str, term: str, mean: float, sd: float) -> Prior:
    name = f"the prior of {(model, parameter, term)!r}"
    (mean,) = arguments.finite_numbers(f"The mean of {name}", mean).tolist()
    return Prior(model, parameter, term, mean, arguments.positive_number(f"The SD of {name}", sd))


def require_known(priors: Sequence[Prior], free: Collection[Key], spreads: Collection[Key]) -> None:
    for prior in priors:
        if prior.key in spreads:
            template = (
                "{key!r} describes random effects, whose SDs and correlations take no stated "
                "prior. {ask} shows how much the effects lean on the default one."
            )
            raise InputError(sentence(template, key=prior.key, ask=method("prior_sensitivity")))
        if prior.key not in free:
            raise InputError(
                f"There is no coefficient {prior.key!r} to put a prior on. "
                f"{suggestion(prior.key, free)}"
            )
