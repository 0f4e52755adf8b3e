"""Values as cells that cannot act as formulas, and back from the forms that spreadsheets give them."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import NDArray

from dmft._core.edge import warn
from dmft._core.mpf import FLOAT_BITS
from dmft._core.text import plain_number, quoted
from dmft._files.tables import storage_dtype

_HARMLESS = re.compile(r"\w[^,;#\t\r\n\0]*(?<!\s)")
_TRUTH = dict.fromkeys(["true", "1", "wahr", "vrai", "vero", "verdadero", "verdadeiro", "waar"], True)
_TRUTH |= dict.fromkeys(["false", "0", "falsch", "faux", "falso", "onwaar"], False)
# "1,000" is left out: it may be one.
_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}(?![,.]000$)([,. '])[0-9]{3}(?:\1[0-9]{3})*")
_ONE_GROUP = re.compile(r"\s*-?[1-9][0-9]{0,2}[,.][0-9]{3}\s*")
_LONGEST_INTEGER = 20
# A spreadsheet leaves this many digits of a long number. Fewer suggest an exact input, such as 0.25.
_ROUNDED_DIGITS = range(7, 16)


def guarded(text: str) -> str:
    """Wrap and percent-encode text that a spreadsheet could take for a formula, split or trim."""
    return text if _HARMLESS.fullmatch(text) else f"'{quote(text, safe=' =')}'"


def unguarded(cell: str) -> str:
    """Undo `guarded`."""
    cell = cell.strip()
    return unquote(cell[1:-1]) if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def write_column(values: NDArray[Any], variable: dict[str, Any]) -> list[str]:
    """Return the cells of a variable."""
    is_text = values.dtype == object and variable["type"] != "mpf"
    return list(map(guarded if is_text else str, values.tolist()))


def read_columns(
    columns: Mapping[str, list[str]], variables: Mapping[str, dict[str, Any]]
) -> dict[str, NDArray[Any]]:
    """Undo `write_column` for columns side by side. One that is not among `variables` counts rows."""
    described = {name: variables.get(name, {"type": "int64"}) for name in columns}
    precise = [name for name in columns if described[name]["type"] == "mpf"]
    reals = [name for name in columns if storage_dtype(described[name]).kind == "f"] + precise
    _check_marks([columns[name] for name in reals])
    if any(described[name]["bits"] > FLOAT_BITS for name in precise):
        longest = max((_digits(cell) for name in precise for cell in columns[name]), default=0)
        if longest in _ROUNDED_DIGITS:
            _warn(f"its precise numbers, which now have at most {longest} digits")
    return {name: _read_column(cells, name, described[name]) for name, cells in columns.items()}


def _check_marks(columns: list[list[str]]) -> None:
    """Refuse a number such as 1,500, unless the other numbers show that its mark is a decimal one."""
    commas = [cell for cells in columns for cell in cells if "," in cell]
    if not commas:
        return
    has_points = any("." in cell for cells in columns for cell in cells)
    if has_points or all(map(_ONE_GROUP.fullmatch, commas)):
        for cell in (cell for cells in columns for cell in cells if _ONE_GROUP.fullmatch(cell)):
            raise ValueError(f"the point or comma in {cell} may mark thousands")


def _read_column(cells: list[str], name: str, variable: dict[str, Any]) -> NDArray[Any]:
    dtype = storage_dtype(variable)
    read: Any = {"b": _truth, "i": _whole, "u": _whole, "f": _real, "O": unguarded}[dtype.kind]
    if variable["type"] == "mpf":
        read = _decimal
    values = []
    try:
        for cell in cells:
            values.append(read(cell))
    except (ValueError, KeyError, ArithmeticError):
        raise ValueError(f"the column {name!r} holds {quoted(cell)}, which is not of type {dtype}") from None
    if read is _whole and any(map(_has_lost_digits, cells)):
        _warn(f"the whole numbers in the column {name!r}")
    return np.array(values, dtype=dtype)


def _truth(cell: str) -> bool:
    return _TRUTH[cell.strip().lower()]


def _decimal(cell: str) -> str:
    return plain_number(cell.replace(",", "."))


def _real(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return float(_decimal(cell))


def _whole(cell: str) -> int:
    if cell.isdecimal():
        return int(cell)
    if grouped := _THOUSANDS.fullmatch(text := plain_number(cell)):
        return int(text.replace(grouped[1], ""))
    number = Decimal(_decimal(cell))
    if number.adjusted() > _LONGEST_INTEGER or number % 1 or _ONE_GROUP.fullmatch(text):
        raise ValueError(cell)
    return int(number)


def _has_lost_digits(cell: str) -> bool:
    return "e" in cell.lower() and int(Decimal(_decimal(cell)).as_tuple().exponent) > 0


def _digits(cell: str) -> int:
    return len(re.sub(r"[eE].*|\D", "", cell).strip("0"))


def _warn(what: str) -> None:
    warn(f"A spreadsheet has rounded {what}. For those, use the file as it was saved.")
