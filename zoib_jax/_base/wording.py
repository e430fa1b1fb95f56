"""What effects are called in tables and figures."""

from collections.abc import Sequence

_EFFECT_NAMES = {
    "delta_0": "indirect, under control",
    "delta_1": "indirect, under treatment",
    "zeta_0": "direct, mediator as under control",
    "zeta_1": "direct, mediator as under treatment",
    "tau": "total",
    "varpi": "treatment on mediator",
    "cde": "controlled direct",
    "int_ref": "reference interaction",
    "int_med": "mediated interaction",
    "pie": "pure indirect",
    "proportion_0": "indirect share, under control",
    "proportion_1": "indirect share, under treatment",
    "direct": "direct",
    "dependence": "through the mediators' dependence",
    "overall": "direct and indirect together",
    "difference": "difference",
    "y_00": "under control",
    "y_01": "under control, mediator as under treatment",
    "y_10": "under treatment, mediator as under control",
    "y_11": "under treatment",
}
SHIFTED_ARMS = {"treated": "the treated arm", "control": "the control arm", "both": "both arms"}


def effect_name(code: str) -> str:
    return _EFFECT_NAMES.get(code) or f"through {code.removeprefix('via_')}"


def unused_name(wanted: str, taken: set[str]) -> str:
    """The name, with underscores added until it is not among `taken`, to which it is then added."""
    while wanted in taken:
        wanted += "_"
    taken.add(wanted)
    return wanted


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, this leaves the rest alone."""
    return text[:1].upper() + text[1:]


def percentage(share: float) -> str:
    return f"{100 * share:.10g}%"
