"""The text of a model file, as people type and paste it."""

import re
import tomllib
from typing import Any

from dmft._core.errors import InputError
from dmft._core.text import quoted

_WORD_PROCESSOR = str.maketrans("“”„‘’\u00a0\u2009\u202f\u3000−", '"""\'\'    -', "\u200b\ufeff")
_FENCE = re.compile(r"^ *(```|~~~)+ *\w* *$", re.MULTILINE)
_PLACE = re.compile(r"at line (\d+)")
#: What a line that is not TOML looks like, and the cure.
_SLIPS = (
    (r"[^=]*= *-?\d+,\d+ *(#.*)?", "Write decimals with a point."),
    (r"[^=]*= *[+-]?(\.\d+|\d+\.) *(#.*)?", "Write a digit on each side of the point, as in 0.5."),
    (r" *\w+ *:.*", "Write = between a key and its value."),
    (r'[^"]*"[^"]*', "Close the quotes on the same line."),
    (r"[^=]*= *(#.*)?", "Give the key a value, or leave the line out."),
    (r".*\\.*", "Write formulas in plain text and not in LaTeX, as in tanh(x)."),
    (r"[^=\[]*", "Begin a comment or a title with #."),
)


def as_typed(text: str) -> str:
    """Return TOML without the code fence that it was copied with, and without a word processor's signs."""
    return _FENCE.sub("", text).translate(_WORD_PROCESSOR)


def read_toml(text: str) -> dict[str, Any]:
    """Return the keys and tables of a model file."""
    text = as_typed(text)
    try:
        # Floats stay text, so that a bound or a default keeps every digit that was typed.
        definition = tomllib.loads(text, parse_float=lambda digits: digits.replace("_", ""))
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}. {_advice(str(error), text)}") from None
    if not definition:
        raise InputError(
            'The file defines nothing. Write lines such as rate = "-x + input" and output = "x".'
        )
    return definition


def _advice(error: str, text: str) -> str:
    usual = 'Write lines such as field = "m - x", with formulas in quotes and decimals with a point.'
    place = _PLACE.search(error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    cure = next((cure for pattern, cure in _SLIPS if re.fullmatch(pattern, line[:200])), usual)
    if "twice" in error or "overwrite" in error:
        cure = "Give each key and each table once."
    return f"The line is {quoted(line.strip())}. {cure}"
