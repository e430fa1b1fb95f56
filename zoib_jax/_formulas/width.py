"""Count the columns of a design before any memory is spent on them."""

import ast
import math
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

# Each basis, and its arguments after the variable.
_BASES = {
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    "curve": ("knots",),
    **dict.fromkeys(("cr", "cs", "cc"), ("df", "knots")),
}


def width(terms: SimpleFormula, frame: pd.DataFrame) -> float:
    """The number of columns of these checked terms, on a table with aliased names."""
    factors = {factor for term in terms for factor in term.factors}
    widths = {factor: _factor_width(factor, frame) for factor in factors}
    return sum(math.prod(widths[factor] for factor in term.factors) for term in terms)


def _evaluate(node: ast.AST, frame: pd.DataFrame) -> Any:
    if isinstance(node, ast.Name) and node.id in frame:
        return frame[node.id]
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(ast.unparse(node), {**TRANSFORMS, **frame}, None, None, None)
    except Exception:  # building the design will meet the same fault, and word it
        return None


def _factor_width(factor: Factor, frame: pd.DataFrame) -> float:
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return 1
    tree = ast.parse(factor.expr.strip(), mode="eval").body
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    if bases := [call for call in calls if ast.unparse(call.func) in _BASES]:
        return max(_basis_width(call, frame) for call in bases)
    forced = isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args
    values = _evaluate(tree.args[0] if forced else tree, frame)  # type: ignore[attr-defined]
    if np.ndim(values) != 1 or (not forced and pd.api.types.is_numeric_dtype(values)):
        return 1
    return max(pd.Series(values).nunique() - 1, 1)


def _basis_width(call: ast.Call, frame: pd.DataFrame) -> float:
    given = dict(zip(_BASES[ast.unparse(call.func)], call.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    df, degree, knots = (
        _evaluate(given[name], frame) if name in given else None
        for name in ("df", "degree", "knots")
    )
    df, degree = (min(x, 1e15) if isinstance(x, int | float) else 1 for x in (df, degree))
    return max(df, degree + (np.size(knots) if knots is not None else 0))
