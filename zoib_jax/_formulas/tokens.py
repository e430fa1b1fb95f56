"""What needs Formulaic's tokenizer, which is no public part of it."""

from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token


def outside_calls(text: str) -> str:
    """The formula with each piece of Python, such as I(m * m), replaced by a word."""
    return " ".join("call" if t.kind is Token.Kind.PYTHON else t.token for t in tokenize(text))


def bare_powers(text: str) -> list[tuple[int, int, int]]:
    """The start, operator and end of each power of one variable, such as m**2 or (m - 3)**2.

    Formulaic would read it as the variable's interaction with itself, and so drop the power.
    """
    tokens = list(tokenize(text))
    powers = []
    starts = [token.source_start or 0 for token in tokens] + [len(text)]
    for k, token in enumerate(tokens[1:-1], 1):
        if token.token not in ("**", "^") or tokens[k + 1].kind is not Token.Kind.VALUE:
            continue
        first = k
        depth = 0
        while first > 0 and (first == k or depth):
            first -= 1
            depth += (tokens[first].token == ")") - (tokens[first].token == "(")
        operands = [t for t in tokens[first:k] if t.kind in (Token.Kind.NAME, Token.Kind.PYTHON)]
        if len(operands) == 1:
            powers.append((starts[first], starts[k], starts[k + 1] + len(tokens[k + 1].token)))
    return powers
