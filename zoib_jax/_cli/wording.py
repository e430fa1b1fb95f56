"""Say in the command's flags what the library's messages say in Python."""

import re

from zoib_jax._families.registry import CLASS_NAMES

_FAMILIES = {name: kind for kind, name in CLASS_NAMES.items()}
_OF_A_VARIABLE = "bounds|levels|inflation|shrink|exposure"
_FLAGS = (
    "inference|method|scale|on|cluster|weights|groups|control|treated|lambdas|where|table|encoding|"
    "delimiter|decimal|header_row|target_accept|prior_scale|heterogeneous|missing|correlate_groups"
)
_VALUE = r"(?:'([^']*)'|(\d+(?:\.\d+)?)|True|\([^()]*\)|\[[^\]]*\]|\{[^}]*\})?"
_PHRASES = {
    "fit.check()": "The report",
    "fit.robust_effects()": "--robust",
    "fit.diagnostics().notes": "the report's diagnostics",
    "fit.effects()": "the plain effects",
    "robust_effects()": "--robust",
    "interventional_effects()": "--interventional",
    "controlled_direct_effects()": "--controlled",
    "quantile_effects()": "--quantiles",
    "group_effects()": "--by-group",
    "groups='new'": "--new-groups",
    "path_effects()": "--paths",
    "prior_sensitivity()": "--prior-widths",
    "sensitivity()": "--sensitivity",
    "four_way()": "--four-way",
    "four_way ": "--four-way ",
    "scale='logit'": "--sensitivity logit",
    "scale='linear'": "--sensitivity linear",
    "zj.ZOIB(..., shrink=True)": "shrink=True",
    "priors=": "--prior",
    "pass a list of multiply imputed data sets": "give a file for each multiply imputed data set",
    " For a column outside the model, pass a boolean Series as where=.": "",
    "leave K out": "leave -K out",
    "Leave K out": "Leave -K out",
    "Raise draws and warmup": "Raise --draws and --warmup",
    "Raise draws": "Raise --draws",
    "Lower draws, warmup or chains": "Lower --draws, --warmup or --chains",
    "Lower K or draws": "Lower -K or --draws",
}


def in_flags(message: str) -> str:
    for phrase, words in _PHRASES.items():
        message = message.replace(phrase, words)
    message = re.sub(
        r"^(chains|draws|warmup|seed|prior_scale|target_accept|header_row|rho) must",
        r"\1= must",
        message,
    )
    patterns = [
        # Quoted text is the user's own, and stays as it is.
        (r"(?<![\w=])'[^']*'", lambda m: m[0]),
        (
            rf"zj\.({'|'.join(_FAMILIES)})\b(?:\((?:[^()]|\([^()]*\))*\))?",
            lambda m: f"the {_FAMILIES[m[1]]} family",
        ),
        (
            rf"\b({_OF_A_VARIABLE})={_VALUE}",
            lambda m: " ".join([f"--mediator-{m[1]} or --outcome-{m[1]}", *filter(None, [m[2]])]),
        ),
        (
            r"\b(phi|sigma|alpha|gamma)='(~[^']*)'",
            lambda m: f"--mediator-parameter or --outcome-parameter '{m[1]} {m[2]}'",
        ),
        (r"\bmediator=", lambda m: "--sensitivity-mediator "),
        (rf"\bna_values\b(?:={_VALUE})?", lambda m: "--na"),
        (r"\bK(?:=(\d*)|(?= must))", lambda m: f"-K {m[1] or ''}".strip()),
        (
            rf"\b(?:({_FLAGS}|chains|draws|warmup|seed|rho)={_VALUE}|(prior_scale))",
            lambda m: " ".join(
                [f"--{(m[1] or m[4]).replace('_', '-')}", *filter(None, [m[2] or m[3]])]
            ),
        ),
    ]

    def replace(found: re.Match[str]) -> str:
        own = (
            (re.compile(pattern).match(message, found.start()), words)
            for pattern, words in patterns
        )
        return next(words(match) for match, words in own if match)

    return re.sub("|".join(f"(?:{pattern})" for pattern, _ in patterns), replace, message)
