"""Say in the command's flags what the library's messages say in Python."""

import re
from collections.abc import Callable

from zoib_jax._families.registry import CLASS_NAMES

_FAMILIES = {name: kind for kind, name in CLASS_NAMES.items()}
_OF_A_VARIABLE = "bounds|levels|inflation|shrink|exposure"
_PARAMETERS = "phi|sigma|alpha|gamma|mu|cutpoints|lower|upper|trend|baseline|competing"
_OF_A_TIME = "event|censored|horizon|entry|cause|start|cuts"
_FLAGS = (
    "inference|method|scale|on|cluster|weights|groups|control|treated|lambdas|where|table|encoding|"
    "delimiter|decimal|header_row|target_accept|prior_scale|heterogeneous|missing|correlate_groups|"
    "auxiliary|moderators"
)
_VALUE = r"(?:'([^']*)'|(\d+(?:\.\d+)?)|True|\([^()]*\)|\[[^\]]*\]|\{[^}]*\})?"
_PHRASES = {
    "more that fit.check() lists": "more that the report lists",
    "fit.check().plot()": "the report's plots",
    "fit.check()": "The report",
    "fit.prior_sensitivity()": "--prior-widths",
    "fit.missing_sensitivity()": "--missing-shifts",
    "shifts=": "--missing-shifts",
    "fit.refined()": "--refine",
    "fit.robust_effects()": "--robust",
    "fit.diagnostics().notes": "the report's diagnostics",
    "fit.effects()": "the plain effects",
    "robust_effects()": "--robust",
    "interventional_effects()": "--interventional",
    "controlled_direct_effects()": "--controlled",
    "quantile_effects()": "--quantiles",
    "by_treatment()": "--by-treatment",
    "slope_covariance()": "--slope-covariance",
    "effects_over_time()": "--over-time",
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
    ", with values=": ": ",
    "a list of data sets that were": "a file for each data set that was",
    " For a column outside the model, pass a boolean Series as where=.": "",
    "leave K out": "leave -K out",
    "Leave K out": "Leave -K out",
    "Raise draws and warmup": "Raise --draws and --warmup",
    "Raise draws": "Raise --draws",
    "Lower draws, warmup or chains": "Lower --draws, --warmup or --chains",
    "Lower K or draws": "Lower -K or --draws",
}


def _of_a_variable(name: str, value: str | None) -> str:
    return f"--mediator-{name} or --outcome-{name} {value or ''}".strip()


def _flag(found: re.Match[str]) -> str:
    return f"--{(found[1] or found[4]).replace('_', '-')} {found[2] or found[3] or ''}".strip()


_CALL = r"(?:\((?:[^()]|\([^()]*\))*\))?"
_PATTERNS: dict[str, Callable[[re.Match[str]], str]] = {
    r"(?<![\w=])'[^']*'": lambda m: m[0],  # quoted text is the user's own, and stays as it is
    rf"zj\.({'|'.join(_FAMILIES)})\b{_CALL}": lambda m: f"the {_FAMILIES[m[1]]} family",
    rf"\b({_OF_A_VARIABLE})={_VALUE}": lambda m: _of_a_variable(m[1], m[2]),
    rf"\b({_PARAMETERS})='(~[^']*)'": lambda m: _of_a_variable("parameter", f"'{m[1]} {m[2]}'"),
    r"\bbaseline=(?!')": lambda m: "--outcome-parameter 'baseline ~ ...'",
    rf"\b({_OF_A_TIME})={_VALUE}": lambda m: f"--outcome-{m[1]} {m[2] or m[3] or ''}".strip(),
    r"\bmediator=": lambda m: "--sensitivity-mediator ",
    rf"\bna_values\b(?:={_VALUE})?": lambda m: "--na",
    r"\bK(?:=(\d*)|(?= must))": lambda m: f"-K {m[1] or ''}".strip(),
    rf"\b(?:({_FLAGS}|chains|draws|warmup|seed|rho)={_VALUE}|(prior_scale))": _flag,
}


def in_flags(message: str) -> str:
    for phrase, words in _PHRASES.items():
        message = message.replace(phrase, words)
    setting = "chains|draws|warmup|seed|prior_scale|target_accept|header_row|rho"
    message = re.sub(rf"^({setting}) must", r"\1= must", message)

    def replace(found: re.Match[str]) -> str:
        matches = ((re.compile(k).match(message, found.start()), v) for k, v in _PATTERNS.items())
        return next(words(match) for match, words in matches if match)

    return re.sub("|".join(f"(?:{pattern})" for pattern in _PATTERNS), replace, message)
