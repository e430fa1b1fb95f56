"""The page of warnings lists every code, and a test follows each remedy that changes the call."""

import ast
import pathlib
import re

import zoib_jax as zj

HERE = pathlib.Path(__file__).parent
PAGE = (HERE.parents[1] / "docs" / "warnings.md").read_text("utf-8")
CHANGES = dict(re.findall(r"(?m)^\| `(\w+)` \|[^|]*\|([^|\n]*)\|$", PAGE.partition("## Codes")[2]))


def codes_given_to(functions, folder):
    trees = (ast.parse(file.read_text("utf-8")) for file in folder.rglob("*.py"))
    calls = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call))
    return {
        call.args[0].value
        for call in calls
        if call.args
        and isinstance(call.args[0], ast.Constant)
        and ast.unparse(call.func) in functions
    }


def test_the_page_lists_the_codes_of_the_source():
    assert set(CHANGES) == codes_given_to({"warn", "Caution"}, pathlib.Path(zj.__file__).parent)


def test_each_remedy_that_changes_the_call_is_followed():
    with_changes = {code for code, changes in CHANGES.items() if changes.strip()}
    assert with_changes == codes_given_to({"advice.follow", "follow"}, HERE)
