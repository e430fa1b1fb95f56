"""From bytes to text, in the encoding that the user names or that chardet finds."""

import codecs
import re

import chardet

from zoib_jax._base.calls import Change, keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import sentence

REMEDY = sentence("Name its encoding with {x}, such as cp1250 or shift_jis.", x=keyword("encoding"))
_UNICODE = "utf-8 utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be".split()
_WESTERN = "cp1252"
# Where two fit about equally well, the earlier wins.
_CODE_PAGES = (
    "cp1252 cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 cp874 iso8859-2 "
    "cp932 gb18030 big5hkscs cp949"
).split()
# What no Western word looks like: "Wroc³aw", "£ódŸ", "Gdañsk", "œrednie" or "Ìîñêâà".
_NOT_WESTERN = re.compile(
    r"\ufffd|[A-Za-zÄ-ÿ](?<!/m)[£¥¹³¼¾¿¡±¶¯][a-zà-ÿ]|[a-zà-ÿ](Ÿ|ñsk|ñ\b)|œ[ræw]"
    r"|[£¯][a-zà-ÿ]{4}|[À-ÿ]{4}"
)
_SAMPLE_LINES = 2000


def decode(content: bytes, encoding: str | None) -> str:
    """The text of a file. A code page that had to be guessed draws a warning."""
    chosen = encoding or _detect(content)
    try:
        text = content.decode(chosen)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"Line {line} is not {chosen.upper()} text. ", REMEDY) from None
    if encoding is None and chosen not in _UNICODE:
        warn_of_guess(chosen, text)
    return text


def _detect(content: bytes) -> str:
    if b"\0" in content.rstrip(b"\0"):
        guess = chardet.detect(
            content, include_encodings=_UNICODE, no_match_encoding="utf-8", compat_names=False
        )
        return guess["encoding"] if guess["encoding"] in _UNICODE else "utf-8"
    # Accents that are mostly valid UTF-8 mean UTF-8, if a damaged one, and not a code page.
    lenient = content.decode(errors="ignore")
    valid_accents = len(lenient) - len(lenient.encode("ascii", "ignore"))
    invalid_bytes = len(content) - len(lenient.encode())
    is_marked = content.startswith(codecs.BOM_UTF8)
    return "utf-8" if is_marked or valid_accents >= invalid_bytes else code_page(content)


def code_page(content: bytes) -> str:
    """The likeliest code page for the words that are not ASCII.

    Windows-1252 gets the benefit of the doubt. A table has few words to judge by, and chardet's
    first choice garbled one in 13 of 3,750 small Western ones, as "España" to "Espańa".
    """
    lines = [line for line in content.splitlines() if not line.isascii()]
    sample = b" ".join(lines[:_SAMPLE_LINES])
    words = [w for w in dict.fromkeys(re.findall(rb"[@-\xff]{2,}", sample)) if not w.isascii()]
    guesses = chardet.detect_all(
        b" ".join(words) + b" ",
        ignore_threshold=True,
        include_encodings=_CODE_PAGES,
        compat_names=False,
    )
    scores = {guess["encoding"]: guess["confidence"] for guess in guesses if guess["encoding"]}
    if not words or not scores:
        return _WESTERN
    nearly_best = 0.9 * max(scores.values())
    best = next(name for name in _CODE_PAGES if scores.get(name, -1) >= nearly_best)
    is_clear = scores[best] > 2 * scores.get(_WESTERN, 0) + 0.03 + 0.1 / len(words)
    is_garbled = _NOT_WESTERN.search(sample.decode(_WESTERN, "replace"))
    return best if is_clear or is_garbled else _WESTERN


def warn_of_guess(encoding: str, text: str) -> None:
    if accent := re.search(r"[^\x00-\x7f]", text):
        nearby = text[max(accent.start() - 30, 0) : accent.end() + 30]
        word = re.findall(r"\w*[^\x00-\x7f]\w*", nearby)[0]
        name = encoding.replace("cp125", "Windows-125")
        remedy = sentence(
            "If that text is right, confirm it with {guess}. Is it garbled? {remedy}",
            guess=Change(encoding=encoding),
            remedy=REMEDY,
        )
        finding = f"The file is read as {name}, which gives {word!r}. Numbers are unaffected."
        warn("guessed_encoding", finding, remedy)
