"""Find the columns that a formula has only inside products, as when ":" is typed for "*"."""

import ast
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from zoib_jax._formulas.design import Design
from zoib_jax._formulas.parsing import Names, formula_of

_SPANNED = 1e-6  # the share of a term that a design leaves unexplained


class MainTerm(NamedTuple):
    """The term in one column alone that a design lacks."""

    column: str
    factor: Factor  # the column as its product has it, such as center(m)
    product: Term
    values: np.ndarray  # [row, column], centred


def lacking_main_terms(design: Design, frame: pd.DataFrame) -> list[MainTerm]:
    """`frame` holds the design's rows.

    A term is not lacking if products span it, as a:C(g) does with a slope for each level.
    """
    names = design.names
    lacking = []
    for column in design.inputs:
        terms = [term for term in design.terms if column in names.used_in([term])]
        if any(len(names.used_in([term])) == 1 for term in terms):
            continue
        product = next((term for term in terms if _is_product(term)), None)
        if product is None:  # a change score such as I(m - x) gives m a slope
            continue
        intercept, plain = formula_of(names.alias(column))
        factors = (f for f in product.factors if names.used_in([f]) == [column])
        factor = next(factors, plain.factors[0])
        values = Design(SimpleFormula([intercept, Term([factor])]), names, frame).factual[:, 1:]
        unexplained = values - design.factual @ np.linalg.lstsq(design.factual, values)[0]
        if np.linalg.norm(unexplained) > _SPANNED * np.linalg.norm(values):
            lacking.append(MainTerm(column, factor, product, values))
    return lacking


def _is_product(term: Term) -> bool:
    """Whether it is written as m:w, or as I(m * w) or I(m / w)."""
    if len(term.factors) > 1:
        return True
    tree = ast.parse(term.factors[0].expr.strip(), mode="eval")
    return any(
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.Mult | ast.Div)
        and all(map(_has_name, (node.left, node.right)))
        for node in ast.walk(tree)
    )


def _has_name(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Name) for part in ast.walk(node))


def with_main_terms(terms: list[Term], lacking: list[MainTerm], names: Names) -> list[str]:
    """The terms as a user would type them, with "*" in the products that lack a main term."""
    texts = {term: names.written(str(term)) for term in terms}
    added = []
    for main in lacking:
        if main.product in texts and _can_be_crossed(main.product, terms, names):
            texts[main.product] = " * ".join(names.written(str(f)) for f in main.product.factors)
        else:
            added.append(names.written(str(main.factor)))
    return [*added, *texts.values()]


def _can_be_crossed(product: Term, terms: list[Term], names: Names) -> bool:
    """Beside x, a * cr(x) would bring in cr(x), which is collinear with it."""
    inputs = [names.used_in([term]) for term in terms]
    return len(product.factors) > 1 and all(
        Term([factor]) in terms or names.used_in([factor]) not in inputs
        for factor in product.factors
    )
