"""`check_latex`: a verdict on every displayed equation of a manuscript."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dmft._core.edge import public
from dmft._core.errors import InputError
from dmft._core.text import quoted
from dmft._model.model import ModelLike, resolve
from verification._formula.check import read_time_limit
from verification._formula.compare import TIME_LIMIT
from verification._formula.lets import NotationLike, fixed_parameters, read_notation, with_notation
from verification._formula.reference import reference
from verification._formula.scope import Scope
from verification._formula.verdict import Verdict
from verification._manuscript.document import read_document
from verification._manuscript.entries import entries
from verification._manuscript.hints import with_hints
from verification._manuscript.referee import Referee


@public
def check_latex(
    path: str | os.PathLike[str],
    *,
    model: ModelLike = "opinion",
    time_limit: float = TIME_LIMIT,
    notation: NotationLike = None,
    mu: Any = None,
    sigma: Any = None,
    gamma: Any = None,
    parameters: Mapping[str, Any] | None = None,
) -> list[Verdict]:
    r"""Check the equations of a LaTeX file, in its author's notation.

    Parameters
    ----------
    path
        The manuscript. Its own macros are expanded, and the files that it includes from its folder are read.
    model
        A built-in's name, the path of a model file, or a `Model`.
    time_limit
        The seconds that simplifying each formula may take.
    notation
        What the manuscript's symbols are in our names, as in ``{"M": "m", r"\mu": "-mu"}``, or the path of a
        TOML file that says so.
    mu, sigma, gamma, parameters
        Values that the manuscript assumes throughout, in our convention.

    Returns
    -------
    list of Verdict
        One for each displayed equation and each link of a chain, in the order of the text, with its `line`.
        A formula for an order parameter in running text gets one too.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The manuscript must be given as a path, not {quoted(path)}.")
    time_limit, names = read_time_limit(time_limit), read_notation(notation)
    document = read_document(Path(path))
    theory = reference(resolve(model))
    fixed = fixed_parameters(theory, parameters, mu=mu, sigma=sigma, gamma=gamma)
    symbols = with_notation(Scope.of_manuscript(theory), names, document.expand).symbols
    couplings = {key for key, value in symbols.items() if value.free_symbols <= set(theory.parameters)}
    referee = Referee(
        document.text, entries(document, couplings), theory, names, document.expand, fixed, time_limit
    )
    return with_hints(referee, referee.verdicts())
