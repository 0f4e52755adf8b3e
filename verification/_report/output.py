"""Writing the result of a check to the file that `-o` names."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path

from dmft._cli.output import check_output
from dmft._core.atomic import write_text
from verification._report.content import Report


def check_destination(path: str | Path) -> str | None:
    """Refuse a file that could not be written, before any work is spent on it, and return its extension."""
    return check_output(str(path), suffixes=(".html", ".json"))


def write_output(path: str | Path, data: object, report: Callable[[], Report]) -> None:
    """Write `data` to a .json file, or the page that `report` makes to an .html file."""
    if check_destination(path) == ".json":
        text = json.dumps(data, indent=2, allow_nan=False) + "\n"
    else:
        from dmft._plots.style import style
        from verification._report.page import render

        with style():
            text = render(report())
    write_text(path, text.encode(errors="replace").decode())  # a file's name can hold bytes that are no text
