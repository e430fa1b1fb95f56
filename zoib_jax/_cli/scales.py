"""Scales and reliabilities, from their flags."""

import argparse

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError
from zoib_jax._cli.arguments import column_of
from zoib_jax._families.scale import Scale


def scales_of(options: argparse.Namespace) -> dict[str, Scale]:
    scales = {}
    for name, *items in options.items:
        reverse = [item for item in options.reverse if item in items]
        scales[name] = Scale(name, items, reverse=reverse, ordinal=name in options.ordinal)
    every_item = {item for scale in scales.values() for item in scale.items}
    if stray := [item for item in options.reverse if item not in every_item]:
        raise InputError(f"--reverse names {stray[0]!r}, which no --items lists. Add it there.")
    if stray := [name for name in options.ordinal if name not in scales]:
        raise InputError(
            f"--ordinal names {stray[0]!r}, which is no scale. Define it with --items."
        )
    variables = [*(options.post_treatment or ()), *options.mediator, *options.outcome]
    used = {column_of(variable.get("formula", "")) for variable in variables}
    if stray := [x for x in scales if x not in {*used, *options.covariates, *options.moderators}]:
        raise InputError(
            f"The scale {stray[0]!r} has no role. The first word after --items is its name; give "
            "that to --mediator, --outcome or --covariates."
        )
    return scales


def reliabilities_of(options: argparse.Namespace) -> dict[str, float]:
    return {
        name: float(arguments.finite_numbers(f"The reliability of {name!r}", text)[0])
        for name, text in options.reliability
    }
