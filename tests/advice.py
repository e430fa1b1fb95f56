"""Follow a warning's advice, as a user would."""

import tempfile
import warnings

import zoib_jax as zj
from zoib_jax._analysis.fit import fitted

SHORT = {"chains": 1, "draws": 50, "warmup": 50}


def warned(action):
    """The result of an action, and its warnings."""
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always", zj.AnalysisWarning)
        result = action()
    return result, [x.message for x in records if isinstance(x.message, zj.AnalysisWarning)]


def keeps_its_warnings(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(f"{folder}/fit.zoib")
        again = zj.load(f"{folder}/fit.zoib")
    before, after = (
        [(x.code, x, x.columns, x.remedy.python, x.remedy.flags) for x in fitted(one).cautions]
        for one in (fit, again)
    )
    assert after == before


def follow(code, data, ask=None, **arguments):
    """Draw the warning, apply its remedy, and get a result without it. Returns the remedy.

    `data` is a table or a file, and `arguments` are those of `fit`. `ask(fit, **changes)` gives the
    result that warns, if the fit itself does not. Most warnings are about terms that the user
    stated, so the model has main terms unless `arguments` say otherwise.
    """
    stated = {"treatment": "a", "terms": "main", **SHORT, **arguments}
    calls = {"read_table": {}, "fit": stated, "estimand": {}}

    def analyse():
        table = data if hasattr(data, "columns") else zj.read_table(data, **calls["read_table"])
        fit = zj.fit(table, **calls["fit"])
        keeps_its_warnings(fit)
        return ask and ask(fit, **calls["estimand"])

    _, before = warned(analyse)
    drawn = [warning for warning in before if warning.code == code]
    assert drawn, f"Only {[warning.code for warning in before]} were drawn."
    remedy = drawn[0].remedy
    assert remedy.changes, remedy
    assert remedy.python in remedy
    # What a user pastes is the text, and not the objects behind it.
    calls[remedy.call] |= eval(f"dict({remedy.python})", {"zj": zj})
    _, after = warned(analyse)
    assert code not in [warning.code for warning in after]
    return remedy
