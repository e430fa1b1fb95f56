"""What effects are called in tables and figures."""

EFFECT_NAMES = {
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
}
