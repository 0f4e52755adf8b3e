"""The statements of a manuscript, each with what is said around it."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

from dmft._core.errors import InputError
from verification._latex.markup import without_markup
from verification._latex.tokens import DEFINES, Token, spell, written
from verification._manuscript import prose
from verification._manuscript.document import Document, Mathematics
from verification._manuscript.statements import Statement, statements

_MAX_TOKENS = 20_000
_MAX_LINKS = 50
_MAX_CHOICES = 40
_PARAGRAPH = 800  # characters


@dataclass(frozen=True, eq=False)
class Passage:
    """A statement, or with a `problem` a piece of mathematics that has none.

    Attributes
    ----------
    before
        The sentence that leads to it.
    beside
        Tags, conditions on its row, and the clause after it if that is one.
    standing
        The heading, and the sentences that make assumptions for the rest of the text.
    paragraph
        The last few sentences.
    display
        How many displayed pieces have begun so far.
    choices
        The earlier sentences of its section that choose a special case or leave one, the latest first.
    previous
        The sentence before the one that leads to it.
    labels, cited
        The labels of its display, and those that the text has referred to since the last one.
    """

    statement: Statement
    is_inline: bool
    display: int
    before: str = ""
    beside: str = ""
    standing: str = ""
    paragraph: str = ""
    problem: str = ""
    choices: tuple[str, ...] = ()
    previous: str = ""
    labels: frozenset[str] = frozenset()
    cited: frozenset[str] = frozenset()

    @property
    def tokens(self) -> list[Token]:
        """The statement as it is written."""
        return self.statement.tokens


def read_passages(document: Document, parameters: Container[str]) -> list[Passage]:
    """Return the statements in the order of the text. Every displayed piece that holds anything gives one.

    `parameters` are the keys of the model's parameters, whose values beside an equation are its conditions.
    """
    found: list[Passage] = []
    displays, assumptions = 0, list(prose.assumptions(document.text))
    choices = [(end, document.section_end(start), text) for start, end, text in prose.choices(document.text)]
    for piece in _with_names_joined(document):
        displays += 0 if piece.is_inline else 1
        standing = " ".join(
            [piece.heading, *(text for start, text in assumptions if start < piece.start)][-9:]
        )
        earlier = document.text[max(0, piece.start - 2000) : piece.start]
        before = prose.last_sentence(earlier)
        chosen = tuple(text for start, end, text in choices if start <= piece.start < end)[::-1]
        if chosen and prose.chooses(chosen[0]) and prose.follows(chosen[0], earlier):
            standing = f"{standing} {chosen[0]}"
        paragraph = document.text[max(0, piece.start - _PARAGRAPH) : piece.start].replace("$", " ")
        blank = Passage(Statement([piece.tokens]), piece.is_inline, displays, before, "", standing, paragraph)
        previous = prose.last_sentence(" ".join(earlier.split()).removesuffix(before).rstrip(". "))
        blank = replace(
            blank, choices=chosen[:_MAX_CHOICES], previous=previous, labels=piece.labels, cited=piece.cited
        )
        try:
            found += _in_piece(piece, blank, _clause(document.text[piece.end : piece.end + 2000]), parameters)
        except InputError as error:
            if not piece.is_inline:
                found.append(replace(blank, problem=str(error)))
    return found


def _with_names_joined(document: Document) -> Iterator[Mathematics]:
    """Yield the pieces of mathematics, and as a definition each "$a$ denotes $b$" too."""
    for earlier, piece in pairwise([Mathematics([]), *document.pieces]):
        lead, between = (
            document.text[max(0, earlier.start - 20) : earlier.start],
            document.text[earlier.end : piece.start],
        )
        if earlier.is_inline and piece.is_inline and prose.is_naming(lead, between):
            yield replace(piece, tokens=written(piece.tokens[0], earlier.tokens, DEFINES, piece.tokens))
        else:
            yield piece


def _in_piece(
    piece: Mathematics, blank: Passage, after: str, parameters: Container[str]
) -> Iterator[Passage]:
    if piece.problem:
        raise InputError(piece.problem)
    if len(piece.tokens) > _MAX_TOKENS:
        raise InputError("The equation is too long. Is it never closed?")
    is_transition = prose.is_about_a_transition(blank.before)
    before = blank.before
    for _, members in groupby(list(statements(without_markup(piece.tokens))), key=lambda each: each.row):
        row = list(members)
        settings = [
            each for each in row if each.is_condition or (each.is_setting(parameters) and not is_transition)
        ]
        settings = settings if len(settings) < len(row) else []
        beside = " ".join(
            [*(remark for each in row for remark in each.remarks), *map(_quoted, settings), after]
        )
        for statement in (each for each in row if not any(each is setting for setting in settings)):
            before = f"{before} {statement.lead}".strip()
            problem = "" if statement.relations else "It is no equation."
            if len(statement.relations) > _MAX_LINKS:
                problem = f"The chain has more than {_MAX_LINKS} links."
            if not (problem and piece.is_inline):
                yield replace(blank, statement=statement, before=before, beside=beside, problem=problem)
            if not piece.is_inline and not before.endswith(prose.ROW):
                before += f" {prose.ROW}"


def _clause(text: str) -> str:
    """Return the rest of the sentence, if it restricts what came before and leads to no other equation."""
    rest = prose.first_sentence(text)
    return rest if prose.restricts(rest) and prose.DISPLAY not in rest else ""


def _quoted(statement: Statement) -> str:
    return f"${spell(statement.tokens)}$"
