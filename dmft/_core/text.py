"""Text as people save and paste it."""

import difflib
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from dmft._core.errors import InputError

# For text without a byte-order mark. Latin-1 takes any bytes, so that no statistical guess is ever made.
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]
_PLAIN = str.maketrans(
    dict.fromkeys("−–‐‑‒﹣－", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)
_HALF_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
# Fortran's 1.5d0, its 3.14-114 where the exponent leaves no room for a letter, and Mathematica's 1.5*^-3.
_EXPONENT = re.compile(r"(?<=[0-9.])(?:[dDqQ]|\*\^)(?=[+-]?[0-9]+$)")
_BARE_EXPONENT = re.compile(r"^([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})$")
_ACCOUNTANTS_MINUS = re.compile(r"^\(([0-9]*\.[0-9]+(?:[eE][+-]?[0-9]+)?)\)$|^([0-9]*\.[0-9]+)-$")


def read_text(path: str | os.PathLike[str], limit: int) -> str:
    """Read a text file of at most `limit` bytes, whatever its encoding and line ends."""
    from bs4 import UnicodeDammit

    try:
        with Path(path).expanduser().open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if too_large or len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes. Is it the right file?")
    text = UnicodeDammit(data, user_encodings=_ENCODINGS).unicode_markup if data else ""
    assert text is not None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path} is not a text file, or is UTF-16 without a byte-order mark "
            f"(line {line} holds a zero byte). Save it as plain text, in UTF-8."
        )
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def plain(text: str) -> str:
    """Replace the minus signs and spaces of typeset text by their ASCII forms."""
    return text.strip() if text.isascii() else text.translate(_PLAIN).strip()


def plain_number(cell: str) -> str:
    """Respell a number from a spreadsheet or another language as Python would, and leave other text be."""
    # Only full-width forms are folded: NFKC would turn 10² into 102.
    cell = plain(cell.translate(_HALF_WIDTH)).removeprefix("'")
    cell = _BARE_EXPONENT.sub(r"\1e\2", _EXPONENT.sub("e", cell))
    return _ACCOUNTANTS_MINUS.sub(r"-\1\2", cell)


def loosely(name: str) -> str:
    """Return what is left of a name whatever its case, spacing, punctuation and Unicode form."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def quoted(value: object) -> str:
    """Show a user's value in a message, cut short if it is long."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def suggestion(word: object, choices: Iterable[str]) -> str:
    """Return " Did you mean ...?" if `word` looks like a slip for one of `choices`, else nothing."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(str(word)[:100].strip().lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[matches[0]]!r}?" if matches else ""
