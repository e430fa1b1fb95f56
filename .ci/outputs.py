"""Whether an example still prints what its page shows.

A page may wrap its prose anew, and leave out some rows of a table or its last columns. Estimates
differ between processors by their Monte Carlo error, so they need only be near.
"""

import re

NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")
TOKEN = re.compile(rf"{NUMBER.pattern}|\w+|\S")
NEAR = 0.1  # of a number or, in a table, of the largest among a row's estimate and interval


def tokens(text):
    return [match[0] for match in TOKEN.finditer(text)]


def tolerances(line):
    """For each token, how far a number may be off. A count must be exact."""
    words = tokens(line)
    sizes = [abs(float(word)) for word in words if NUMBER.fullmatch(word)]
    floor = max(sizes[:4], default=0) if "  " in line else 0
    for word, following in zip(words, [*words[1:], ""], strict=True):
        is_count = word.isdigit() and following not in ("%", "times")
        yield NEAR * max(abs(float(word)), floor) if NUMBER.fullmatch(word) and not is_count else 0


def agree(shown, printed, tolerance):
    if tolerance and NUMBER.fullmatch(printed):
        return abs(float(shown) - float(printed)) <= tolerance
    return shown == printed


def stale_lines(shown, printed):
    """The lines that are shown but not printed."""
    stream, stale = tokens(printed), []
    for line in filter(str.strip, shown.splitlines()):
        words, limits = tokens(line), list(tolerances(line))
        runs = (stream[k : k + len(words)] for k in range(len(stream) - len(words) + 1))
        if not any(all(map(agree, words, run, limits)) for run in runs):
            stale.append(line)
    return stale
