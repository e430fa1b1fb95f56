"""Warnings and notes in JSON, with their pieces."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from zoib_jax._base.calls import Change, Code
from zoib_jax._base.errors import Caution
from zoib_jax._base.text import Equals, Event, Jargon, Level, Name, Piece, Quoted, Text

_PIECES = {kind.__name__: kind for kind in (Name, Quoted, Level, Equals, Event, Jargon, Code)}


def text_to_json(text: str) -> list[Any]:
    pieces = Text(text).pieces
    return [x if isinstance(x, str) else {"piece": type(x).__name__, **vars(x)} for x in pieces]


def text_from_json(saved: Sequence[Any], decode: Callable[[Any], Any] = lambda x: x) -> Text:
    """`decode` restores the values in a change to the call."""
    pieces: list[str | Piece] = []
    for piece in saved:
        if isinstance(piece, str):
            pieces.append(piece)
        elif piece["piece"] == "Change":
            pieces.append(Change(**decode(piece["arguments"])))
        else:
            fields = {name: value for name, value in piece.items() if name != "piece"}
            pieces.append(_PIECES[piece["piece"]](**fields))
    return Text(*pieces)


def caution_to_json(caution: Caution) -> dict[str, Any]:
    finding, remedy = map(text_to_json, (caution.finding, caution.remedy))
    return {"code": caution.code, "finding": finding, "remedy": remedy}


def caution_from_json(saved: Mapping[str, Any], decode: Callable[[Any], Any]) -> Caution:
    remedy = text_from_json(saved["remedy"], decode)
    return Caution(str(saved["code"]), text_from_json(saved["finding"]), remedy)
