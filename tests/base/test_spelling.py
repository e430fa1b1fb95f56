"""Errors about files, data and arguments reach the command's users in its flags."""

import pytest
import worlds

import zoib_jax as zj
from zoib_jax._base import arguments, limits
from zoib_jax._base.calls import argument
from zoib_jax._base.text import Text, in_flags, in_labels


def refusal(action, *given, **options):
    with pytest.raises(zj.InputError) as error:
        action(*given, **options)
    return in_flags(error.value.text)


def test_checks_of_arguments_name_the_flag():
    assert refusal(arguments.whole_number, "K", 0, 1).startswith("-K must be")
    assert refusal(arguments.positive_number, "prior_scale", 0).startswith("--prior-scale must")
    assert refusal(arguments.probabilities, "Each share", 2).startswith("Each share must")
    remedy = Text("Lower ", argument("draws"), ".")
    assert refusal(limits.enforce, "values", 2, 1, remedy).endswith("is 1. Lower --draws.")


def test_a_file_s_error_keeps_its_flags(tmp_path):
    (tmp_path / "data.csv").write_text("a;b\n1.234;2\n")
    assert refusal(zj.read_table, tmp_path / "data.csv").endswith("--decimal . or --decimal ,.")


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"control": 3}, "--control is 3"),
        ({"a": lambda d: d.a.map({0: "A", 1: "B"})}, {}, "for example --control A."),
        ({"y": lambda d: 1 + d.y}, {}, "--mediator-bounds or --outcome-bounds"),
        ({"y": lambda d: d.a.map({0: "A", 1: "B"})}, {}, "with the bernoulli family"),
        ({"y": lambda d: d.y.mask(d.index < 3)}, {"missing": "raise"}, "Use --missing model,"),
    ],
)
def test_errors_about_the_data_hold_no_python(data, change, options, words):
    said = refusal(worlds.study, data.assign(**change), **options)
    assert words in said
    assert "=" not in said


def test_a_finding_gives_its_columns_and_takes_their_labels(data):
    site = data.a.map({0: "p", 1: "q"}).where(data.index % 4 == 1, "p")
    with pytest.warns(zj.AnalysisWarning) as caught:
        worlds.study(data.assign(x=site))
    warning = next(x.message for x in caught if x.message.code == "level_in_one_arm")
    assert warning.columns == ("x", "a")
    labelled = in_labels(warning.finding, {"x": "Site", ("x", "q"): "Leeds"})
    assert labelled.startswith("These levels of Site occur in one arm of 'a' only: Leeds.")
