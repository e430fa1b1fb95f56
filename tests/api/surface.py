"""The public names, signatures and command-line flags, as plain data."""

import inspect

import pandas as pd
import worlds

import zoib_jax as zj
from zoib_jax._cli.arguments import build_parser


def _parameters(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(name, kind):
    own = (base for base in kind.__mro__ if base.__module__.startswith("zoib_jax"))
    for member in sorted({m for base in own for m in vars(base) if not m.startswith("_")}):
        value = inspect.getattr_static(kind, member)
        is_method = inspect.isfunction(value) or isinstance(value, classmethod)
        yield f"{name}.{member}", _parameters(getattr(kind, member)) if is_method else []


def _results():
    fit = worlds.known(worlds.scenario())
    effects = fit.effects(K=2, newdata=pd.DataFrame({"x": [0.0]}))
    with worlds.unwarned():
        return {
            "effects()": effects,
            "proportion_mediated()": effects.proportion_mediated(),
            "sensitivity()": fit.sensitivity("linear", 0.0, K=2),
            "path_effects()": fit.path_effects(K=2),
            "coefficients()": fit.coefficients(),
            "diagnostics()": fit.diagnostics(),
            "check()": fit.check(2),
            "moderation()": fit.moderation("x", [0.0, 1.0], K=2),
        }


def current():
    names = {"datasets.jobs": _parameters(zj.datasets.jobs)}
    for name in zj.__all__:
        value = getattr(zj, name)
        takes_arguments = callable(value) and name not in ("Fit", "InputError", "AnalysisWarning")
        names[name] = _parameters(value) if takes_arguments else []
        if inspect.isclass(value):
            names.update(_members(name, value))
    columns = {}
    for name, result in _results().items():
        names.update(_members(name, type(result)))
        names.update({f"{name}.{k}": [] for k in vars(result) if not k.startswith("_")})
        columns[name] = list(result.summary().columns)
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {
        f"{command} {flag}": [action.nargs, sorted(action.choices or ())]
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings
    }
    return {"names": names, "columns": columns, "flags": flags}
