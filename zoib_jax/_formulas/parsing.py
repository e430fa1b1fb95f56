"""Parse formulas safely.

Formulaic evaluates any Python, and does so afresh on counterfactual data. So every expression
must pass an allow-list of functions that work row by row or remember their state: that keeps a
saved fit from running code, and keeps `m - m.mean()` from changing its meaning. Columns go by
aliases, which frees their names from Python's rules.
"""

import ast
import functools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from zoib_jax._base.calls import Change, Code, family_name, keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Name, sentence
from zoib_jax._base.wording import suggestion
from zoib_jax._data.labels import Codes
from zoib_jax._formulas.tokens import bare_powers, outside_calls

_ELEMENTWISE = "exp exp2 log log2 log10"
_FUNCTIONS = frozenset(
    f"I C center scale standardize poly bs cr cs cc curve abs Treatment {_ELEMENTWISE} ".split()
    + [
        f"np.{name}"
        for name in (
            f"{_ELEMENTWISE} expm1 log1p sqrt cbrt square power abs absolute sign sin cos tan tanh "
            "arcsin arctan arcsinh minimum maximum clip where floor ceil round"
        ).split()
    ]
    + [f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")]
)
_CONSTANTS = frozenset({"np.pi", "np.e", "float", "int"} | {f for f in _FUNCTIONS if "contr" in f})
_METHODS = frozenset({"clip", "abs", "round", "pow", "isin", "between", "astype"})
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword, ast.Constant)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
_TOKEN = re.compile(
    r"""Q\(\s*(?P<quote>["'])(?P<called>.*?)(?P=quote)\s*\)|`(?P<ticked>[^`]*)`|"[^"]*"|'[^']*'"""
    r"|(?<![\w.])(?P<word>[^\W\d][\w.]*)(?P<use>\s*(?:\(|=(?!=)))?"
)
_ALIAS = re.compile(r"_zj(\d+)n?_")  # with "n", the numeric codes of a labelled column


UNCENTRED = ", constraints=None"  # the last argument of a cubic spline that is not to be centred
_BRMS_ADDITIONS = {
    "trials": sentence(
        "The number of trials cannot vary by row here. If it is constant, give it as {bounds}. "
        "Otherwise model the share with {zoib}, or the count with {count} and the trials as its "
        "{exposure}.",
        bounds=Code("bounds=(0, trials)", "the upper of its bounds"),
        zoib=family_name("ZOIB"),
        count=family_name("NegativeBinomial"),
        exposure=keyword("exposure"),
    ),
    "rate": sentence("Give a count family that column as its {x} instead.", x=keyword("exposure")),
    "weights": sentence("Give that column as {weights} instead.", weights=keyword("weights")),
    "cens": sentence("For values censored at a bound, use {tobit}.", tobit=family_name("Tobit")),
}


@functools.lru_cache(256)
def formula_of(text: str) -> Any:
    """Parsing is slow, and every extension of a study reads all of its formulas again."""
    return Formula.from_spec(text)


def quoted(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"


class Names:
    """Translates between column names and the aliases that formulaic sees."""

    def __init__(
        self, columns: Iterable[str], codes: Mapping[str, Codes] = {}, unnamed: str = ""
    ) -> None:
        """`unnamed` is text in formulas that the names of their terms leave out."""
        self.codes = codes
        self._unnamed = unnamed
        self.columns = list(dict.fromkeys(columns))

    def alias(self, column: str) -> str:
        if column not in self.columns:
            hint = suggestion(column, self.columns)
            raise InputError(f"The data have no column {column!r}. {hint}")
        return f"_zj{self.columns.index(column)}_"

    def column_of(self, alias: str) -> str | None:
        """The column, if the text is just its alias."""
        return self.restore(alias) if _ALIAS.fullmatch(alias) else None

    def aliased(self, frame: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
        """These columns as formulaic sees them."""
        by_alias = {}
        for name in columns:
            by_alias[self.alias(name)] = frame[name].array
            if name in self.codes:
                numbers = frame[name].map(self.codes[name]).to_numpy(float)
                by_alias[self.alias(name)[:-1] + "n_"] = numbers
        return pd.DataFrame(by_alias, index=pd.RangeIndex(len(frame)))

    def _with_codes(self, factor: Factor) -> Factor:
        """A labelled column stands for its codes in arithmetic, and for its labels elsewhere."""
        as_labels = re.fullmatch(r"\w+|C\(\w+(, [a-zA-Z.()]+)?\)|.*['\"].*", factor.expr)
        if as_labels or not any(name in self.codes for name in self.used_in([factor])):
            return factor
        text = _ALIAS.sub(
            lambda m: f"_zj{m[1]}n_" if self.columns[int(m[1])] in self.codes else m[0], factor.expr
        )
        return Factor(text, eval_method=factor.eval_method)

    def restore(self, text: str) -> str:
        return _ALIAS.sub(lambda match: self.columns[int(match[1])], text)

    def written(self, text: str) -> str:
        """`restore`, with odd names quoted as in a formula that the user could type."""
        return _ALIAS.sub(lambda match: quoted(self.columns[int(match[1])]), text)

    def of_terms(self, aliased: Sequence[str]) -> list[str]:
        """Distinct names for a design's columns.

        Where two would be alike, as with a column called "Intercept", columns go in backticks.
        """
        plain = [self.restore(name.replace(self._unnamed, "")) for name in aliased]
        taken = Counter(plain if "Intercept" in aliased else ["Intercept", *plain])
        return [
            name if taken[name] == 1 else _ALIAS.sub(lambda m: f"`{self.restore(m[0])}`", alias)
            for name, alias in zip(plain, aliased, strict=True)
        ]

    def used_in(self, terms: Iterable[Term | Factor]) -> list[str]:
        numbers = (number for term in terms for number in _ALIAS.findall(str(term)))
        return list(dict.fromkeys(self.columns[int(number)] for number in numbers))

    def _disguise(self, text: str) -> str:
        def replace(match: re.Match[str]) -> str:
            word = match["word"]
            use = match["use"] or ""
            if word is None:
                name = match["called"] if match["ticked"] is None else match["ticked"]
                return match[0] if name is None else self.alias(name)
            if word in self.columns and not use:
                return self.alias(word)
            owner, _, method = word.rpartition(".")
            if owner in self.columns and word not in _FUNCTIONS and "(" in use:
                return f"{self.alias(owner)}.{method}{use}"
            # brms's ID, as in (1 | p | person), is no column. It is refused by its own name later.
            before, after = text[: match.start()].rstrip(), text[match.end() :].lstrip()
            is_id = before.endswith("|") and after.startswith("|")
            if use or is_id or word in _CONSTANTS or word in ("True", "False", "None"):
                return match[0]
            return self.alias(word)

        return _TOKEN.sub(replace, text)

    def split(self, formula: str) -> tuple[str, str | None]:
        """The response's column, and the right-hand side if there is one."""
        match = re.fullmatch(r"((?:`[^`]*`|[^~`])*)~(.*)", formula, re.DOTALL)
        if formula in self.columns or match is None:
            self.alias(formula)
            return formula, None
        left = match[1].strip()
        if left not in self.columns:
            if addition := re.search(r"\|\s*(\w+)\s*\(", left):
                remedy = _BRMS_ADDITIONS.get(addition[1], "Write just the column before the ~.")
                raise InputError(f"{formula!r} uses brms's {addition[1]}(). ", remedy)
            alias = _ALIAS.fullmatch(self._disguise(left))
            if alias is None:
                raise InputError(
                    f"The left side of {formula!r} must be one column. Make any transformed "
                    "variable a column of its own."
                )
            left = self.restore(alias[0])
        return left, match[2]

    def apart(self, right_side: str) -> tuple[str, list[str]]:
        """The aliased text of the fixed terms, and that within each random term's parentheses."""
        if not isinstance(right_side, str):
            raise InputError(f"A formula must be text such as '~ 1', not {right_side!r}.")
        text = self._disguise(right_side.strip().removeprefix("~"))
        random = []
        depth, start, barred = 0, 0, False
        for mark in re.finditer(r"""[()|]|"[^"]*"|'[^']*'""", text):
            depth += (mark[0] == "(") - (mark[0] == ")")
            if mark[0] == "(" and depth == 1:
                start = mark.start()
                barred = False
            barred |= mark[0] == "|" and depth == 1
            before, after = text[:start].strip()[-1:], text[mark.end() :].strip()[:1]
            stands_alone = before in ("", "+") and after in ("", "+", "-")
            if mark[0] == ")" and not depth and barred and stands_alone:
                random.append(text[start : mark.end()])
        for term in random:
            # Only at the start can "1" stand in for it. Later on, that would undo a "0 +".
            text = re.sub(rf"\+\s*{re.escape(term)}", "", text).replace(term, "1")
        return text, [term[1:-1] for term in random]

    def parse(self, right_side: str) -> SimpleFormula:
        """The fixed terms of a right-hand side, with or without its "~", checked and aliased."""
        terms = self.parse_aliased(self.apart(right_side)[0], right_side)
        if "1" not in map(str, terms):
            raise InputError(f"{right_side!r} has no intercept. Remove its '0 +' or '- 1'.")
        return terms

    def parse_aliased(self, text: str, right_side: str) -> SimpleFormula:
        """The checked terms of aliased text. Errors quote `right_side`."""
        try:
            for start, _, end in reversed(bare_powers(text)):
                text = f"{text[:start]}I({text[start:end].replace('^', '**')}){text[end:]}"
            terms = formula_of(text)
        except (FormulaicError, SyntaxError, ValueError) as error:
            reason = self.restore(str(error).splitlines()[0])
            raise InputError(f"Cannot read the formula {right_side!r}: {reason}") from None
        if not isinstance(terms, SimpleFormula):
            raise InputError(
                f"{right_side!r} has several parts. Give one right-hand side, such as '~ a + age'; "
                "a random term stands by itself, as in '~ a + (1 | school)'."
            )
        if twice := re.search(r"(_zj\d+_)\s*[*:]\s*\1", outside_calls(text)):
            name, product = self.restore(twice[1]), self.restore(twice[0])
            finding = sentence("In a formula, {term} is just {x}.", term=product, x=Name(name))
            warn("product_with_itself", finding, f"For its square, write I({quoted(name)}**2).")
        for factor in (factor for term in terms for factor in term.factors):
            if factor.eval_method is not Factor.EvalMethod.LITERAL:
                self._allow(ast.parse(factor.expr.strip(), mode="eval").body, factor.expr)
        return SimpleFormula([Term(map(self._with_codes, term.factors)) for term in terms])

    def _allow(self, node: ast.AST, term: str) -> None:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            function = node.func
            if ast.unparse(function) in _FUNCTIONS:
                children.remove(function)
            elif isinstance(function, ast.Attribute) and function.attr in _METHODS:
                children[0] = function.value
            else:
                raise self._refusal(term, function)
        elif isinstance(node, ast.Name | ast.Attribute):
            if not _ALIAS.fullmatch(ast.unparse(node)) and ast.unparse(node) not in _CONSTANTS:
                raise self._refusal(term, node)
            return
        elif isinstance(node, ast.MatMult) or not isinstance(node, _SYNTAX + _OPERATORS):
            raise self._refusal(term, node)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.LShift | ast.Mult):
            self._refuse_huge_constant(node, term)
        for child in children:
            self._allow(child, term)

    def _refuse_huge_constant(self, node: ast.BinOp, term: str) -> None:
        """Python would work for ever on 9**9**9, or fill the memory with a repeated list."""
        if any(isinstance(part, ast.Name) for part in ast.walk(node.left)):
            return
        repeats = any(isinstance(side, ast.List | ast.Tuple) for side in (node.left, node.right))
        if isinstance(node.op, ast.Mult) and not repeats:
            return
        if any(isinstance(part, ast.Name) for part in ast.walk(node.right)) and not repeats:
            return
        parts = list(ast.walk(node.right))
        numbers = [part.value for part in parts if isinstance(part, ast.Constant)]
        grows = any(
            isinstance(part, ast.Pow | ast.LShift | ast.Mult | ast.FloorDiv | ast.Call)
            for part in parts
        )
        if repeats or grows or not all(isinstance(x, int | float) and x <= 100 for x in numbers):
            raise self._refusal(term, node)

    def _refusal(self, term: str, node: ast.AST) -> InputError:
        part = self.restore(ast.unparse(node)) or "that operator"
        if part == "offset":
            logged = re.fullmatch(r"offset\((?:np\.)?log\((\w+)\)\)", term.strip())
            column = (logged and self.column_of(logged[1])) or "time at risk"
            remedy = sentence(
                "For a count, remove it and give the family {x}, whose logarithm is the offset.",
                x=Change(exposure=column),
            )
            return InputError(f"Formulas take no {self.restore(term)}. ", remedy)
        return InputError(
            f"The term {self.restore(term)} cannot be honoured: {part} is not among the functions "
            "that are safe to evaluate on counterfactual data. Use arithmetic, center(), scale(), "
            "poly(), bs(), cr(), C() or NumPy's elementwise functions. A function of covariates "
            "alone can be made a column beforehand."
        )
