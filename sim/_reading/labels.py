"""Numbers with the names of the individuals, and how two lists of names are matched."""

import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from dmft._core.edge import warn
from dmft._core.errors import InputError
from dmft._core.text import loosely, quoted

Labels = tuple[str, ...]
TOTALS = frozenset({"total", "totals", "sum"})
#: A number as a column of floats prints it, R's 2e+05 too. Three digits after the mark may be thousands.
_AS_FLOAT = re.compile(r"(?![0-9]{1,3}[.,][0-9]{3}$)[0-9]{1,15}(?:[.,]0*|(?:[.,][0-9]+)?[eE]\+[0-9]+)")
_NUMBERED = re.compile(r"(?:[xv]|var|row|col|column|unnamed)?([0-9]+)")


class Labelled(NamedTuple):
    """An array or a sparse matrix, with the labels of its rows and columns where it has any.

    `doubt` is a message about something in the input that was not used, and that could change the numbers.
    """

    values: Any
    rows: Labels | None = None
    columns: Labels | None = None
    doubt: str | None = None


def label(name: Any) -> str:
    """Return a label as text, in which 7, 7.0, "7" and "7.0" are the same."""
    if isinstance(name, bytes):
        name = name.decode(errors="replace")
    text = normalize("NFC", str(name).strip())
    number = float(text.replace(",", ".")) if _AS_FLOAT.fullmatch(text) else name
    return f"{number:.0f}" if isinstance(number, float) and number.is_integer() else text


def labels(names: Iterable[Any]) -> Labels:
    """Return each name as a `label`."""
    return tuple(label(name if isinstance(name, Real | bytes) else str(name)) for name in names)


def shared(first: Labels, second: Labels) -> int:
    """Count the names that are in both lists, however they are spelt."""
    return len(set(map(_respelt, first)) & set(map(_respelt, second)))


def order_like(given: Labels | None, wanted: Labels | None, what: str, whose: str) -> list[int] | None:
    """Return the indices that put `given` in the order of `wanted`, or None if the labels cannot tell.

    Raises `InputError` if only some labels match, and those are in other places.
    """
    if given is None or wanted is None:
        return None
    spell: Callable[[str], str]
    for spell in (str, _respelt):
        places = {spell(name): index for index, name in enumerate(given)}
        if len(places) == len(given) and places.keys() == set(map(spell, wanted)):
            return [places[spell(name)] for name in wanted]
    if counts(given) or counts(wanted):  # as likely a program's numbering as anyone's names
        return None
    known = set(map(_respelt, wanted))
    odd = next((name for name in given if _respelt(name) not in known), None)
    for name, there in zip(given, wanted, strict=True):
        if _respelt(name) in known and _respelt(name) != _respelt(there):
            fault = "a label is repeated or missing" if odd is None else f"{quoted(odd)} is not among them"
            raise InputError(
                f"{what} are in another order than {whose}, and cannot be matched: {fault}. "
                "Use the same labels on both sides, each once."
            )
    if odd and shared(given, wanted):
        warn(f"{what} are taken in the order given, though {quoted(odd)} is not among {whose}.")
    return None


def remark_on_order(given: Labels | None, wanted: Labels | None) -> None:
    """Warn if a start that could not be aligned has labels which suggest that it should have been."""
    sides = [names for names in (given, wanted) if names and not counts(names)]
    are_strangers = len(sides) == 2 and not shared(*sides)
    if given and (are_strangers or any(counts(sorted(names, key=lambda n: (len(n), n))) for names in sides)):
        warn(
            "The labels of x0 cannot be matched with those of the couplings, so its positions are taken in "
            "the order given. Use the same labels on both sides."
        )


def counts(names: Sequence[str]) -> bool:
    """Tell whether labels are 0, 1, 2... or 1, 2, 3..."""
    return names[0] in ("0", "1") and all(name == str(n) for n, name in enumerate(names, int(names[0])))


def square(table: Labelled) -> tuple[Any, Labels | None]:
    """Return a square matrix with its columns in the order of its rows, and the individuals' labels."""
    values, rows, columns, _ = table
    order = order_like(columns, rows, "The columns of the couplings", "the rows")
    if order is None:
        if rows and columns and not (shared(rows, columns) or _are_numbered(rows) or _are_numbered(columns)):
            raise InputError(
                f"The rows of the couplings ({quoted(rows[0])}, ...) and the columns ({quoted(columns[0])}, "
                "...) share no label, so they may be different individuals. Use the same labels on both "
                "sides, or give a list of edges."
            )
        return values, columns if columns and (not rows or counts(rows)) else rows
    return values if order == sorted(order) else np.take(values, order, axis=1), rows


def _are_numbered(names: Labels) -> bool:
    """Tell whether labels are a program's count, such as V1, V2, V3."""
    matches = [_NUMBERED.fullmatch(loosely(name)) for name in names]
    return counts([match[1] if match else "" for match in matches])


def _respelt(name: str) -> str:
    """Overlook case and punctuation, and the X or V that R puts before a number."""
    return re.sub(r"^[xv](?=[0-9])", "", loosely(name)) or name
