"""The comment lines above a CSV file, which hold JSON, and what spreadsheets do to them."""

import json
import re
from collections.abc import Iterable
from typing import Any

from dmft._files.header import Header, check_header

_COMMENT = re.compile(r"#\s*(\w+):(.*)", re.DOTALL)
_STRING = r'"(?:[^"\\]|\\.)*+"'
_BETWEEN_COMMAS = re.compile(rf"(?:[\s\[\]{{}}:]|{_STRING}|-?[0-9][0-9.eE+-]*+|true|false|null)*+")
_LOCALISED = re.compile(r"\s*(?:-?[0-9]+,[0-9]+(?:[eE][+-]?[0-9]+)?|TRUE|FALSE)\s*")


def comments(header: Header, layouts: list[dict[str, Any]]) -> Iterable[str]:
    """Yield the lines that describe a file."""
    yield from (_comment(key, value) for key, value in header.items())
    for layout in layouts:
        yield _comment("table", {key: layout[key] for key in ("sizes", "variables")})
        yield _comment("attrs", layout["attrs"])


def read_comments(rows: Iterable[list[str]]) -> tuple[Header, list[dict[str, Any]]]:
    """Undo `comments`, given the cells that a spreadsheet would split them into."""
    header: Header = {}
    layouts: list[dict[str, Any]] = []
    for cells in rows:
        cells = [cell.replace(",", ".").lower() if _LOCALISED.fullmatch(cell) else cell for cell in cells]
        match = _COMMENT.fullmatch(",".join(cells).strip(" \t,;"))
        if match and match[1] == "table":
            layouts.append(_parsed(match[2]))
        elif match and match[1] == "attrs":
            layouts[-1]["attrs"] = _parsed(match[2])
        elif match and match[1] in ("format_version", "kind", "items", "versions"):
            header[match[1]] = _parsed(match[2])
    check_header(header)
    return header, layouts


def _comment(key: str, value: Any) -> str:
    # With separators escaped inside strings, each cell that a spreadsheet sees starts with "#" or a space.
    text = re.sub(
        _STRING, lambda string: string[0].replace(",", r"\u002c").replace(";", r"\u003b"), json.dumps(value)
    )
    return f"# {key}: {text}\n"


def _parsed(text: str) -> Any:
    return json.loads(",".join(map(_requoted, text.split(","))))


def _requoted(piece: str) -> str:
    """Put back the quotes next to a comma, which LibreOffice takes for those around a cell."""
    repairs = (piece, f'"{piece}', f'{piece}"', f'"{piece}"')
    return next(filter(_BETWEEN_COMMAS.fullmatch, repairs), piece)
