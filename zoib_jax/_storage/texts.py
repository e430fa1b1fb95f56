"""Warnings and notes in JSON, with their pieces."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from zoib_jax._base.calls import Change, Code
from zoib_jax._base.errors import Caution
from zoib_jax._base.text import Equals, Event, Jargon, Level, Name, Piece, Quoted, QuotedLevel, Text

_KINDS = (Name, Quoted, Level, QuotedLevel, Equals, Event, Jargon, Code)
_PIECES = {kind.__name__: kind for kind in _KINDS}


def text_to_json(text: str) -> list[Any]:
    return [x if isinstance(x, str) else _piece_to_json(x) for x in Text(text).pieces]


def _piece_to_json(piece: Piece) -> dict[str, Any]:
    fields = vars(piece)
    if isinstance(piece, Change) and (codes := piece.arguments.get("na_values")):
        fields = {"arguments": {"na_values": list(codes.items())}}  # JSON has no key for None
    return {"piece": type(piece).__name__, **fields}


def text_from_json(saved: Sequence[Any], decode: Callable[[Any], Any] = lambda x: x) -> Text:
    """`decode` restores the families in a change to the call."""
    return Text(*(x if isinstance(x, str) else _piece_from_json(x, decode) for x in saved))


def _piece_from_json(saved: Mapping[str, Any], decode: Callable[[Any], Any]) -> Piece:
    fields = {name: value for name, value in saved.items() if name != "piece"}
    if saved["piece"] != "Change":
        return _PIECES[saved["piece"]](**fields)
    arguments = decode(fields["arguments"])
    if "na_values" in arguments:
        arguments["na_values"] = dict(arguments["na_values"])
    return Change(**arguments)


def caution_to_json(caution: Caution) -> dict[str, Any]:
    finding, remedy = map(text_to_json, (caution.finding, caution.remedy))
    return {"code": caution.code, "finding": finding, "remedy": remedy}


def caution_from_json(saved: Mapping[str, Any], decode: Callable[[Any], Any]) -> Caution:
    remedy = text_from_json(saved["remedy"], decode)
    return Caution(str(saved["code"]), text_from_json(saved["finding"]), remedy)
