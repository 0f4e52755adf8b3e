"""Formulas as MathML, which a browser sets with no script and no network."""

from __future__ import annotations

import html
from xml.etree import ElementTree

import sympy
from latex2mathml.converter import convert_to_element

_MAX_LATEX = 6000
_SYMBOLS = {"Delta0": r"\Delta_0", "Delta1": r"\Delta_1", "gamma": r"\Gamma"}
#: The attributes that only affect the looks. TeX from a manuscript could set others, such as a link.
_LOOKS = frozenset(
    "display displaystyle mathvariant stretchy fence form accent width columnalign linethickness".split()  # noqa: SIM905
)


def typeset(formula: sympy.Basic | str) -> str:
    """Return HTML for an expression or for TeX. What cannot be typeset is shown as text."""
    try:
        latex = formula if isinstance(formula, str) else _latex(formula)
        if len(latex) > _MAX_LATEX:
            raise ValueError("too long to typeset")
        root = convert_to_element(latex, display="block")
    except Exception:  # the converter's errors have no common base
        return f"<code>{html.escape(str(formula))}</code>"
    for element in root.iter():
        element.text = element.text and html.unescape(element.text)
        element.attrib = {name: value for name, value in element.attrib.items() if name in _LOOKS}
    root.set("aria-label", str(formula))
    return ElementTree.tostring(root, encoding="unicode", method="html")


def _latex(formula: sympy.Basic) -> str:
    names = {symbol: _SYMBOLS[str(symbol)] for symbol in formula.free_symbols if str(symbol) in _SYMBOLS}
    return sympy.latex(formula, symbol_names=names)
