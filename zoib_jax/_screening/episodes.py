"""Find people whose follow-up is split into several rows, each with a start and a stop time.

Such rows look like delayed entry. But the mediator's model and the average over covariates would
then count each person once for every row, and so weigh most those who lasted longest.
"""

import re

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError
from zoib_jax._data.columns import numbered
from zoib_jax._inference.model_free.follow_up import FollowUp
from zoib_jax._model.observations.event_time import follow_up_of
from zoib_jax._model.study import Study

_MOST_COLUMNS = 500
_MOST_ROWS = 50_000
_FEWEST_LINKS = 3  # rows that start where another of the same person stops
_FEWEST_WITHOUT_AN_ID = 20
_STRAY_SHARE = 0.05  # the share of rows that may break the pattern
_BRIEF = 0.1  # of a typical row's length
_START = re.compile(r"start|entry|begin|^_?t(ime)?_?0$", re.IGNORECASE)


def check_one_row_a_person(study: Study, table: pd.DataFrame) -> None:
    """`table` is the first data set as given, since a column of IDs is no part of the model."""
    if (outcome := study.outcome.event_time) is None:
        return
    table = table.iloc[study.provenance.positions]
    frame = study.frame
    stated = follow_up_of(outcome.family, frame, outcome.column, unit=1.0)
    starts = {outcome.family.entry: stated.entry} if outcome.family.entry else _likely_starts(table)
    fixed = frame[[study.specification.treatment, *study.modelled[:-1], *study.covariates]]
    for start, entry in starts.items():
        rows = np.flatnonzero(stated.exit > entry)
        follow_up = FollowUp(entry.round(9), stated.exit.round(9), stated.cause).of(rows)
        if len(rows) and (link := _link(follow_up, table.iloc[rows], fixed.iloc[rows])):
            raise InputError(
                f"Rows start ({start!r}) where others with the same {link} stop "
                f"({outcome.column!r}), so each person seems to have several rows of start and "
                "stop times. That is not delayed entry, and those who lasted longest would count "
                "most. Give each person one row, with the first start, the last stop and its "
                "event, and the mediators and covariates from the first row. Repeated events, and "
                "values that change during follow-up, are not covered."
            )


def _likely_starts(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Columns of start times that the user did not name."""
    return {
        str(name): column.to_numpy(float, na_value=np.nan)
        for name, column in table.select_dtypes("number", exclude="timedelta").items()
        if _START.search(str(name))
    }


def _link(follow_up: FollowUp, table: pd.DataFrame, fixed: pd.DataFrame) -> str | None:
    """What the rows of one person share, in words, if people have several."""
    # Any column may identify people, even a baseline measurement, and so may the index.
    index = table.index
    levels = [(name or "index", index.get_level_values(k)) for k, name in enumerate(index.names)]
    for name, column in (*table.iloc[:, :_MOST_COLUMNS].items(), *levels):
        if _are_chained(follow_up, numbered(column)[0]):
            return repr(str(name))
    alike = pd.util.hash_pandas_object(fixed, index=False).to_numpy()
    return "values in the model" if _all_continue_others(follow_up, alike) else None


def _are_chained(follow_up: FollowUp, people: np.ndarray) -> bool:
    """Whether rows with one code follow each other in time. Those of a site or a sex overlap."""
    rows = np.flatnonzero(people >= 0)
    rows = rows[np.argsort(people[rows], kind="stable")[:_MOST_ROWS]]
    rows = rows[np.lexsort((follow_up.entry[rows], people[rows]))]
    is_same = np.diff(people[rows]) == 0
    entries: np.ndarray = follow_up.entry[rows]
    exits: np.ndarray = follow_up.exit[rows]
    waits: np.ndarray = entries[1:] - exits[:-1]
    waits = waits[is_same]
    # A row may also start a fixed short while after the last, as on the next day.
    is_brief = (waits >= 0) & (waits <= _BRIEF * np.median(follow_up.exit - follow_up.entry))
    links = np.unique(waits[is_brief].round(7), return_counts=True)[1].max(initial=0)
    is_linked = links >= max(_FEWEST_LINKS, len(waits) / 2)
    return bool(is_linked and np.mean(waits < 0) <= _STRAY_SHARE)


def _all_continue_others(follow_up: FollowUp, alike: np.ndarray) -> bool:
    """Whether each late row starts where an equal one is censored, and most of those go on.

    Whole years make a few such matches by chance, but not all of them.
    """
    is_late = follow_up.entry > follow_up.entry.min()
    is_censored = follow_up.cause == 0
    if is_late.sum() < _FEWEST_WITHOUT_AN_ID or not is_censored.any():
        return False
    starts, stops = (
        pd.DataFrame({"alike": alike[rows], "time": times[rows]}).value_counts()
        for rows, times in ((is_late, follow_up.entry), (is_censored, follow_up.exit))
    )
    stops = stops.reindex(starts.index, fill_value=0)
    links = np.minimum(starts, stops).sum()
    return bool(links >= (1 - _STRAY_SHARE) * starts.sum() and links > 0.75 * stops.sum())
