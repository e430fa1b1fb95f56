"""The signatures that the docs' tables show are the real ones."""

import inspect
import pathlib
import pkgutil
import re

import pytest

import zoib_jax as zj

DOCS = pathlib.Path(__file__).parents[2] / "docs"


def documented():
    for page in ("api.md", "families.md"):
        for name, arguments in re.findall(
            r"(?m)^\| `(\w+)\(([^`]*)\)`", (DOCS / page).read_text("utf-8")
        ):
            yield name, re.sub(r"=(\([^)]*\)|[^,]*)", "", arguments).split(", ")


@pytest.mark.parametrize(("name", "arguments"), list(documented()))
def test_arguments_exist_and_are_positional_only_before_the_star(name, arguments):
    parameters = inspect.signature(getattr(zj.Fit, name, None) or getattr(zj, name)).parameters
    positional = [k for k, p in parameters.items() if p.kind is not p.KEYWORD_ONLY and k != "self"]
    shown = ["formula" if k == "y" else k for k in arguments if k not in ("", "...")]
    star = shown.index("*") if "*" in shown else len(shown)
    assert shown[:star] == positional[:star]
    assert set(shown) - {"*"} <= set(parameters)


def test_the_architecture_names_the_real_folders_and_functions():
    page = (DOCS / "architecture.md").read_text("utf-8")
    folders = {path.parent.name for path in pathlib.Path(zj.__file__).parent.glob("*/__init__.py")}
    assert set(re.findall(r"(?m)^\| `(\w+)/`", page)) == folders
    names = re.findall(r"`(_[a-z]+(?:\.\w+)+)`", page)
    tables = page[page.index("| Algorithm 1") : page.index("The [method]")]
    names += [f"_gformula.{name}" for name in re.findall(r"`([a-z]+\.[\w.]+)`", tables)]
    assert len(names) > 30
    for name in names:
        pkgutil.resolve_name(f"zoib_jax.{name}")
