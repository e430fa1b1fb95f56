"""Random terms in lme4's notation, such as (1 + m | person), and the regressions they reach."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from formulaic import SimpleFormula

from zoib_jax._base.calls import Change
from zoib_jax._base.errors import InputError
from zoib_jax._families.base import Family, Role
from zoib_jax._families.parameters import parameter_roles
from zoib_jax._formulas.parsing import Names, quoted


class RandomTerm(NamedTuple):
    effects: SimpleFormula  # what varies between the groups
    columns: tuple[str, ...]  # each combination of their values is a group
    correlated: bool = True  # False after a double bar

    @property
    def factor(self) -> str:
        """The name of its grouping column."""
        return ":".join(self.columns)

    @property
    def has_intercept(self) -> bool:
        return "1" in map(str, self.effects)

    def text(self, names: Names) -> str:
        """As a user would type it."""
        effects = [names.written(str(effect)) for effect in self.effects]
        if not self.has_intercept:
            effects.insert(0, "0")
        bar = "|" if self.correlated else "||"
        return f"({' + '.join(effects)} {bar} {':'.join(map(quoted, self.columns))})"


def _read(names: Names, text: str) -> Iterator[RandomTerm]:
    """The terms in the aliased text between two parentheses. Nesting, as in a/b, gives several."""
    written = f"({names.written(text)})"
    parts = re.fullmatch(r"(?s)(.*?)(\|\|?)([^|]*)", text)
    assert parts is not None
    effects, bar, grouping = parts.groups()
    if re.search(r"\|\s*\w+\s*$", effects):
        raise InputError(
            f"{written} has brms's |ID| between its bars, which is not needed here. Write one bar. "
            "Slopes on both paths are correlated anyway, and ",
            Change(correlate_groups=True),
            " correlates all of a group's effects.",
        )
    columns: tuple[str, ...] = ()
    for level in grouping.split("/"):
        combined = [names.column_of(alias.strip()) for alias in level.split(":")]
        if None in combined:
            raise InputError(
                f"Cannot read the groups of {written}. After the bar write a column, a/b for b "
                "nested in a, or a:b for their combinations."
            )
        columns = tuple(dict.fromkeys([*columns, *filter(None, combined)]))
        yield RandomTerm(names.parse_aliased(effects, written), columns, bar == "|")


def terms_in(names: Names, right_side: str, beside: Sequence[RandomTerm] = ()) -> list[RandomTerm]:
    """The random terms `beside`, and then those of a formula. No effect may occur twice."""
    terms = [*beside, *(term for text in names.apart(right_side)[1] for term in _read(names, text))]
    seen = set()
    for term in terms:
        if not len(term.effects):
            raise InputError(f"{term.text(names)} has nothing that varies. Remove it.")
        for effect in map(str, term.effects):
            if (term.factor, effect) in seen:
                what = "an intercept" if effect == "1" else f"a slope of {names.restore(effect)}"
                raise InputError(
                    f"{right_side.strip()!r} gives the groups of {term.factor!r} {what} twice. "
                    "Every random term has an intercept unless it starts with 0, as in (1 | "
                    "person) + (0 + m | person)."
                )
            seen.add((term.factor, effect))
    return terms


def random_terms(
    names: Names, family: Family, groups: Sequence[str], roles: Mapping[str, Role] | None = None
) -> dict[str, list[RandomTerm]]:
    """Each parameter's random terms. `roles` replaces those that the family gives its parameters.

    A location takes all random terms of the main formula, a mass its intercepts, and a spread
    none. A parameter's own formula stands as written.
    """
    right_side = names.split(family.formula)[1]
    intercept = names.parse("1")
    if right_side is None:
        main = [RandomTerm(intercept, (name,)) for name in groups]
    else:
        main = terms_in(names, right_side)
    intercepts = [RandomTerm(intercept, term.columns) for term in main if term.has_intercept]
    by_role = {"location": main, "mass": intercepts, "spread": []}
    roles = roles or parameter_roles(family)
    return {
        p.name: by_role[roles[p.name]] if p.formula is None else terms_in(names, p.formula)
        for p in family.parameters
    }


def with_added(names: Names, terms: Sequence[RandomTerm], text: str) -> list[RandomTerm]:
    """The terms, joined by any random ones in the text."""
    merged = list(terms)
    for term in terms_in(names, text, beside=terms)[len(terms) :]:
        merged = _merged(merged, term)
    return merged


def _merged(terms: list[RandomTerm], new: RandomTerm) -> list[RandomTerm]:
    """The terms with a new one, whose effects are correlated with the first of their factor."""
    for k, term in enumerate(terms):
        if term.columns == new.columns and term.correlated:
            effects = SimpleFormula([*term.effects, *new.effects])
            return [*terms[:k], term._replace(effects=effects), *terms[k + 1 :]]
    return [*terms, new]
