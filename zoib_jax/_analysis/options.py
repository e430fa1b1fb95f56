"""The keywords that estimands share, declared once."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict, TypeVar, cast

from zoib_jax._effects.integration import MethodName
from zoib_jax._results.estimates import keeping_cautions

Function = TypeVar("Function", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """The docstring of `Fit` says what they mean."""

    method: MethodName
    control: Any
    treated: Any
    where: Any
    at: Mapping[str, Any] | None
    newdata: Any
    groups: Literal["sampled", "new"]
    seed: int | None
    icdf: Literal["table", "direct"]


DEFAULTS = dict.fromkeys(Options.__annotations__) | {
    "method": "monte_carlo",
    "groups": "sampled",
    "icdf": "table",
}


def estimand(*without: str) -> Callable[[Function], Function]:
    """Make a method's `**options` the shared keywords, less those that it does `without`.

    They then show in its signature, and any other keyword is refused as Python would refuse it.
    """

    def decorate(function: Function) -> Function:
        *stated, _ = inspect.signature(function).parameters.values()
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in DEFAULTS.items()
            if name not in without
        ]
        signature = inspect.signature(function).replace(parameters=stated + shared)

        @functools.wraps(function)
        def checked(*positional: Any, **named: Any) -> Any:
            if unknown := named.keys() - signature.parameters.keys():
                raise TypeError(
                    f"Fit.{function.__name__}() got an unexpected keyword argument {min(unknown)!r}"
                )
            return function(*positional, **named)

        vars(checked)["__signature__"] = signature
        return cast(Function, keeping_cautions(checked))

    return decorate
