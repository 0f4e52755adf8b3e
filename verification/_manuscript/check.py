"""`check_latex`: a verdict on every displayed equation of a manuscript."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dmft._core.edge import public
from dmft._core.errors import InputError
from dmft._core.progress import progress
from dmft._core.text import quoted
from dmft._model.model import ModelLike, resolve
from verification._formula.check import read_time_limit
from verification._formula.compare import TIME_LIMIT
from verification._formula.options import NotationLike, fixed_parameters, read_notation, with_notation
from verification._formula.reference import reference
from verification._formula.scope import NameScope
from verification._formula.verdict import FALSE, TRUE, UNJUDGED, Verdict
from verification._manuscript.document import Document, read_document
from verification._manuscript.following import Follower
from verification._manuscript.hints import with_hints
from verification._manuscript.passages import Passage, read_passages
from verification._manuscript.referee import Referee


@public
def check_latex(
    path: str | os.PathLike[str],
    *,
    model: ModelLike | None = None,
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
        A built-in's name, the path of a model file, or a `Model`, whose theory the equations are compared
        with. With or without one, each is tested as an identity and as a consequence of those before it.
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
        With a model, a formula for an order parameter in running text gets one too.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The manuscript must be given as a path, not {quoted(path)}.")
    time_limit, names = read_time_limit(time_limit), read_notation(notation)
    document = read_document(Path(path))
    if model is None:
        if names or parameters or any(value is not None for value in (mu, sigma, gamma)):
            raise InputError(
                "A notation or a fixed parameter relates the text to a model, but none is given. "
                'Give one, as in model="opinion" or --model opinion.'
            )
        passages = read_passages(document, ())
        return _followed(document, passages, {}, time_limit)
    theory = reference(resolve(model))
    fixed = fixed_parameters(theory, parameters, mu=mu, sigma=sigma, gamma=gamma)
    symbols = with_notation(NameScope.of_manuscript(theory), names, document.expand).symbols
    couplings = {key for key, value in symbols.items() if value.free_symbols <= set(theory.parameters)}
    passages = read_passages(document, couplings)
    referee = Referee(document.text, passages, theory, names, document.expand, fixed, time_limit)
    by_model: dict[Passage, list[Verdict]] = {passage: [] for passage in passages}
    for passage, verdict in with_hints(referee, referee.verdicts()):
        by_model[passage].append(verdict)
    return _followed(document, passages, by_model, time_limit)


def _followed(
    document: Document,
    passages: Sequence[Passage],
    by_model: Mapping[Passage, list[Verdict]],
    time_limit: float,
) -> list[Verdict]:
    """Follow the text. Where a model was asked, its verdicts stand, and this judges what it has not."""
    follower, found = Follower(document.text, passages, time_limit), []
    with progress(len(passages), "following") as bar:
        for passage in passages:
            own = by_model.get(passage, [])
            judged = {each.link or 1: each for each in own if each.verdict in (*TRUE, *FALSE)}
            followed = follower.verdicts(passage, judged)
            if by_model:
                found += [_better(each, followed.get(each.link or 1)) for each in own]
            else:
                found += followed.values()
            bar.update()
    return found


def _better(by_model: Verdict, followed: Verdict | None) -> Verdict:
    if by_model.verdict not in UNJUDGED or by_model.suggestion or followed is None:
        return by_model
    if followed.verdict == "conditional" and by_model.given is not None:
        return by_model  # the model has read it, and knows better where it holds
    accepted = TRUE if by_model.verdict == "skipped" else (*TRUE, *FALSE)
    return followed if followed.verdict in accepted else by_model
