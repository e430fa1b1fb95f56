"""Installed fonts for the letters that Matplotlib's default one lacks."""

import contextlib
import functools
from collections.abc import Iterator

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def _lacking(path: str, letters: frozenset[str]) -> frozenset[str]:
    font = FT2Font(path)
    return frozenset(letter for letter in letters if not font.get_char_index(ord(letter)))


def _candidates() -> Iterator[tuple[str, str | None]]:
    """Each font's file and family. One installed since Matplotlib listed them has no family yet."""
    known = {entry.fname: entry.name for entry in font_manager.fontManager.ttflist}
    # The last-resort font has a box for every letter.
    usable = (path for path, name in known.items() if "Last Resort" not in name)
    for path in sorted(usable, key=lambda p: "Sans" not in known[p]):
        yield path, known[path]
    for path in sorted(set(font_manager.findSystemFonts()) - set(known)):
        yield path, None


@functools.cache
def _families_for(letters: frozenset[str]) -> list[str]:
    families = []
    for path, name in _candidates():
        with contextlib.suppress(OSError, RuntimeError):  # a font that FreeType cannot use
            if (left := _lacking(path, letters)) != letters:
                if name is None:
                    font_manager.fontManager.addfont(path)
                families.append(name or FT2Font(path).family_name)
                letters = left
        if not letters:
            break
    return families


def add_fallbacks(figure: Figure) -> None:
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    letters = frozenset("".join(text.get_text() for text in texts)) - {"\n"}
    default = font_manager.findfont(font_manager.FontProperties())
    if lacking := _lacking(default, letters):
        for text in texts:
            text.set_fontfamily(
                list(dict.fromkeys([*text.get_fontfamily(), *_families_for(lacking)]))
            )
