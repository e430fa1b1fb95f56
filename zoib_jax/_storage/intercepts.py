"""Up to format 4, a random term undid a formula's "0 +" or "- 1", and an intercept was fitted."""

from typing import Any

from zoib_jax._base.errors import InputError
from zoib_jax._formulas.parsing import Names


def state_intercepts(content: dict[str, Any]) -> None:
    """Write that intercept into the formulas of a saved description."""
    names = Names(column["name"] for column in content["columns"])
    for role in ("post_treatment", "mediator", "outcome"):
        saved = content["specification"][role]
        for family in saved if isinstance(saved, list) else [saved]:
            fields = family["fields"]
            for name, value in fields.items():
                if name != "levels":
                    fields[name] = _with_intercept(value, names, has_response=name == "formula")


def _with_intercept(value: Any, names: Names, *, has_response: bool) -> Any:
    if isinstance(value, list):
        return [_with_intercept(one, names, has_response=has_response) for one in value]
    if not isinstance(value, str) or value in names.columns:
        return value
    try:
        right_side = (names.split(value)[1] if has_response else value) or "1"
        fixed, random = names.apart(right_side)
        lacks_it = random and "1" not in map(str, names.parse_aliased(fixed, right_side))
    except InputError:  # a field that holds no formula
        return value
    return f"{value} + 1" if lacks_it else value
