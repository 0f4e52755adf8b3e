"""Expanding the commands that an author defines, and nothing else of TeX."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile

from dmft._core.errors import InputError
from verification._latex.tokens import (
    OPENERS,
    PARAGRAPH,
    SPACE,
    Token,
    nesting,
    spell,
    text_at,
    texts,
    tokenize,
)

_MAX_GROWTH = 50_000  # tokens that one command in the text may turn into
_LONGEST_PATTERN = 30
_MAX_TOTAL_GROWTH = 1_000_000
_COMMAND_DEFINERS = ("\\newcommand", "\\renewcommand", "\\providecommand", "\\DeclareRobustCommand")
_DOCUMENT_DEFINERS = ("\\NewDocumentCommand", "\\RenewDocumentCommand", "\\DeclareDocumentCommand")
_IMPORTS = tuple(f"\\{sub}{name}" for sub in ("", "sub") for name in ("import", "inputfrom", "includefrom"))
#: The commands of the changes package, and whether each of their arguments is printed in the final text.
_CHANGES = {
    "\\added": (True,),
    "\\deleted": (False,),
    "\\replaced": (True, False),
    "\\highlight": (True,),
    "\\comment": (False,),
}
_LAYOUT = ("\\[", "\\]", "\\begin", "\\end", "\\left", "\\right", "\\label", "\\eqref")
_TESTS = frozenset(
    f"\\if{name}" for name in ("", "x", "num", "dim", "odd", "case", "mmode", "defined", "csname", "pdf")
)
_END_OF_FILE = "\\end of file"
#: What these nearly always stand for, where the file that defines them is not at hand.
_USUAL = {
    **dict.fromkeys(["\\be", "\\beq", "\\bea", "\\beqa", "\\beqn"], "\\begin{eqnarray}"),
    **dict.fromkeys(["\\ee", "\\eeq", "\\eea", "\\eeqa", "\\eeqn"], "\\end{eqnarray}"),
}


@dataclass(frozen=True)
class _Macro:
    body: list[Token]
    arguments: int = 0
    default: list[Token] | None = None
    ends: tuple[tuple[str, ...], ...] = ()  # what closes each argument, as \ee does in \def\be#1\ee
    opening: tuple[str, ...] = ()  # what stands before the first
    is_final: bool = False  # a copy of a command of TeX's own, whatever that name means later
    is_delimiter: bool = False  # takes a star or a size, as in \abs*{x}


#: Gives the tokens of the file that a command names, from the first of some subfolders that has it.
Load = Callable[[str, Token, Sequence[str]], list[Token]]


class Expander:
    """Reads a document once, from start to end, and keeps what is printed."""

    def __init__(self, load: Load) -> None:
        self._load = load
        self._macros: dict[str, _Macro] = {}
        self._pending: list[Token] = []  # the next token comes last
        self._untouched = 0  # how many of those come from the text, and not from a macro
        self._growth = self._total_growth = 0
        self._origin = Token("")
        self._switches = {"\\iftrue": True, "\\iffalse": False}
        self._branches: list[bool] = []  # for each open conditional, whether its outcome is known
        self._folders = [""]  # in which each open file seeks those that it includes
        self._included_only: list[str] | None = None
        self._hidden = set[str]()  # environments that print nothing
        self._has_begun = False

    def expand(self, tokens: list[Token]) -> list[Token]:
        """Return the tokens with every definition removed and applied."""
        self._pending = tokens[::-1]
        self._untouched = len(tokens)
        expanded = []
        while self._pending:
            if len(self._pending) <= self._untouched:
                self._origin, self._growth, self._untouched = self._pending[-1], 0, len(self._pending) - 1
            token = self._pending.pop()
            expanded += self._command(token) if token.text[0] == "\\" else [token]
        return expanded

    def _command(self, token: Token) -> list[Token]:
        """Carry out a command, and return what it leaves for good."""
        if token.text in self._macros:
            return self._call(self._macros[token.text], token)
        if token.text in ("\\begin", "\\end"):
            return self._environment(token, spell(self._argument()))
        if token.text in _USUAL:
            return [token._replace(text=text) for text in texts(tokenize(_USUAL[token.text]))]
        if token.text in _CHANGES:
            self._optional()
            arguments = [self._argument() for _ in _CHANGES[token.text]]
            self._pending += arguments[0][::-1] if _CHANGES[token.text][0] else []
        elif not (self._file(token) or self._conditional(token) or self._define(token)):
            return [token]
        return []

    def _environment(self, token: Token, name: str) -> list[Token]:
        if macro := self._macros.get(f"{token.text} {name}"):
            return self._call(macro, token)
        if (token.text, name) == ("\\begin", "document"):
            self._has_begun = True
        elif (token.text, name) == ("\\end", "document"):
            self._end_file()
        elif token.text == "\\begin" and name in self._hidden:
            self._delimited(tuple(texts(tokenize(f"\\end{{{name}}}"))), is_balanced=False)
            return []
        return [token, *(token._replace(text=text) for text in ("{", name or "?", "}"))]

    def _file(self, token: Token) -> bool:
        """Carry out a command that includes a file or ends one, if it is one."""
        if token.text in ("\\input", "\\include", "\\subfile", "\\subfileinclude"):
            name = self._file_name()
            is_left_out = token.text == "\\include" and name not in (self._included_only or [name])
            is_subfile = token.text.startswith("\\subfile")
            if not is_left_out:
                self._include(name, token, posixpath.dirname(name) if is_subfile else "")
        elif token.text in _IMPORTS:
            self._accept("*")
            folder = self._file_name()
            self._include(posixpath.join(folder, self._file_name()), token, folder)
        elif token.text in ("\\usepackage", "\\RequirePackage"):
            self._optional()
            for name in self._file_name().split(","):
                self._take_definitions(self._load(f"{name.strip()}.sty", token, [""]))
        elif token.text == "\\documentclass" and self._has_begun:  # a subfile's preamble is not read
            self._delimited(("\\begin", "{", "document", "}"), is_balanced=False)
        elif token.text == "\\includeonly":
            self._included_only = [name.strip() for name in self._file_name().split(",")]
        elif token.text == "\\excludecomment":
            self._hidden.add(spell(self._argument()))
        elif token.text == "\\endinput":
            rest = list(
                takewhile(
                    lambda each: each[1:3] == token[1:3] and each.text != _END_OF_FILE,
                    reversed(self._pending),
                )
            )
            self._end_file()
            self._pending += rest[::-1]  # TeX still reads the rest of the line
        elif token.text == _END_OF_FILE:
            self._folders.pop()
        else:
            return False
        return True

    def _include(self, name: str, command: Token, subfolder: str) -> None:
        tokens = self._load(name, command, list(dict.fromkeys([self._folders[-1], ""])))
        self._folders.append(posixpath.join(self._folders[-1], subfolder))
        self._pending += [command._replace(text=_END_OF_FILE), command._replace(text=SPACE), *tokens[::-1]]
        self._untouched = len(self._pending)

    def _end_file(self) -> None:
        while self._pending and self._pending[-1].text != _END_OF_FILE:
            self._pending.pop()

    def _conditional(self, token: Token) -> bool:
        """Carry out a command that sets or tests a switch. An unknown test keeps both branches."""
        text = token.text
        if text == "\\newif":
            self._switches[spell(self._argument())] = False
        elif text in (
            "\\newtoggle",
            "\\newbool",
            "\\newboolean",
            "\\toggletrue",
            "\\togglefalse",
            "\\booltrue",
            "\\boolfalse",
        ):
            self._switches[f"\\if{spell(self._argument())}"] = text.endswith("true")
        elif text in ("\\setboolean", "\\setbool", "\\settoggle"):
            name = spell(self._argument())
            self._switches[f"\\if{name}"] = spell(self._argument()).lower() == "true"
        elif text in ("\\iftoggle", "\\ifbool", "\\ifthenelse"):
            test, *branches = (self._argument() for _ in range(3))
            outcome = self._switches.get("\\if" + spell(test).removeprefix("\\boolean{").removesuffix("}"))
            for branch, when in zip(reversed(branches), (False, True), strict=True):
                self._pending += branch[::-1] if outcome in (when, None) else []
        elif (
            setting := re.fullmatch(r"\\(\w+)(true|false)", text)
        ) and f"\\if{setting[1]}" in self._switches:
            self._switches[f"\\if{setting[1]}"] = setting[2] == "true"
        elif self._opens_conditional(text):
            self._branch(
                spell(self._argument()) in self._macros if text == "\\ifdefined" else self._switches.get(text)
            )
        elif text in ("\\else", "\\fi") and self._branches:
            if text == "\\fi" or (self._branches[-1] and self._skip_branch()):
                self._branches.pop()
        else:
            return False
        return True

    def _opens_conditional(self, text: str) -> bool:
        return text in self._switches or text in _TESTS

    def _branch(self, outcome: bool | None) -> None:
        if outcome is not False or self._skip_branch() != "\\fi":
            self._branches.append(outcome is not None)

    def _take_definitions(self, package: list[Token]) -> None:
        """Learn the commands of a package in the manuscript's folder, but none that is about the layout."""
        outer, self._pending = self._pending, package[::-1]
        before = dict(self._macros)
        with suppress(InputError):
            while self._pending:
                token = self._pending.pop()
                if not (token.text == "\\newif" and self._conditional(token)):
                    self._define(token)
        added = {name: macro for name, macro in self._macros.items() if _is_plain(name, macro)}
        self._pending, self._macros = outer, before | added

    def _define(self, token: Token) -> bool:
        if token.text in _COMMAND_DEFINERS:
            name = self._defined_name()
            macro = self._signature_and_body()
            if name not in _LAYOUT and (token.text != "\\providecommand" or name not in self._macros):
                self._macros[name] = macro
        elif token.text in ("\\newenvironment", "\\renewenvironment"):
            name = self._defined_name()
            self._macros[f"\\begin {name}"] = self._signature_and_body()
            self._macros[f"\\end {name}"] = _Macro(self._argument())
        elif token.text in ("\\def", "\\gdef", "\\edef"):
            name = self._defined_name()
            self._macros[name] = self._pattern_and_body()
        elif token.text in _DOCUMENT_DEFINERS:
            name, kinds = self._defined_name(), self._argument()
            default = kinds[2 : texts(kinds).index("}")] if texts(kinds[:2]) == ["O", "{"] else None
            count = spell(kinds[len(default) + 3 :] if default is not None else kinds).count("m")
            self._macros[name] = _Macro(self._argument(), min(9, count + (default is not None)), default)
        elif token.text == "\\let":
            name = self._defined_name()
            self._accept("=")
            meaning = self._argument()
            if spell(meaning) in self._switches:
                self._switches[name] = self._switches[spell(meaning)]
                return True
            self._macros[name] = self._macros.get(spell(meaning), _Macro(meaning, is_final=True))
        elif token.text == "\\DeclareMathOperator":
            name = self._defined_name()
            self._macros[name] = _Macro([*tokenize("\\operatorname{"), *self._argument(), Token("}")])
        elif token.text == "\\DeclarePairedDelimiter":
            name = self._defined_name()
            body = [*self._argument(), *tokenize("#1"), *self._argument()]
            self._macros[name] = _Macro(body, 1, is_delimiter=True)
        else:
            return False
        return True

    def _defined_name(self) -> str:
        self._accept("*")
        return spell(self._argument(whole_word=True))

    def _signature_and_body(self) -> _Macro:
        count = spell(self._optional() or [])
        default = self._optional()
        return _Macro(self._argument(), int(count) if count in tuple("123456789") else 0, default)

    def _pattern_and_body(self) -> _Macro:
        pattern: list[Token] = []
        while self._peek() != "{":
            if len(pattern) == _LONGEST_PATTERN or self._peek() in ("", "$", "\\[", "\\begin", PARAGRAPH):
                self._pending += pattern[::-1]  # a broken definition must not swallow the text after it
                return _Macro([])
            pattern.append(self._pending.pop())
        opening, *ends = (tuple(texts(tokenize(part))) for part in re.split(r"#\d", spell(pattern)))
        return _Macro(self._argument(), min(9, len(ends)), ends=tuple(ends), opening=opening)

    def _delimited(self, end: tuple[str, ...], *, is_balanced: bool = True) -> list[Token]:
        inner: list[Token] = []
        depth = 0
        while self._pending and ((depth and is_balanced) or tuple(texts(inner[-len(end) :])) != end):
            inner.append(self._pending.pop())
            depth += nesting(inner[-1].text, ["{"], ["}"])
        return inner[: -len(end)] if tuple(texts(inner[-len(end) :])) == end else inner

    def _call(self, macro: _Macro, token: Token) -> list[Token]:
        if macro.is_final:
            return [token._replace(text=part.text) for part in macro.body]
        if macro.is_delimiter and not self._accept("*"):
            self._optional()
        arguments = []
        if macro.default is not None:
            given = self._optional()
            arguments.append(_placed(macro.default, token) if given is None else given)
        for text in macro.opening:
            self._accept(text)
        ends = macro.ends or [()] * (macro.arguments - len(arguments))
        arguments += [self._delimited(end) if end else self._argument() for end in ends]
        self._untouched = min(self._untouched, len(self._pending))
        self._pending += self._substitute(_placed(macro.body, token), arguments)[::-1]
        return []

    def _substitute(self, body: list[Token], arguments: list[list[Token]]) -> list[Token]:
        result: list[Token] = []
        self._grow(len(body) + 1)
        after_hash = False
        for token in body:
            if after_hash and token.text[0] in "123456789"[: len(arguments)]:
                argument = arguments[int(token.text[0]) - 1]
                self._grow(len(argument))
                result[-1:] = argument
                if len(token.text) > 1:
                    result.append(token._replace(text=token.text[1:]))
            elif not (after_hash and token.text == "#"):
                result.append(token)
            after_hash = token.text == "#" and not after_hash
        return result

    def _grow(self, count: int) -> None:
        self._growth += count
        self._total_growth += count
        if self._growth > _MAX_GROWTH or self._total_growth > _MAX_TOTAL_GROWTH:
            raise InputError(
                f"The command {self._origin.text[:40]} on line {self._origin.line} of {self._origin.file} "
                "expands without end, or past the limit. Does it refer to itself? Write it out, or remove it."
            )

    def _peek(self) -> str:
        while self._pending and self._pending[-1].text == SPACE:
            self._pending.pop()
        return self._pending[-1].text if self._pending else ""

    def _accept(self, text: str) -> bool:
        return self._peek() == text and bool(self._pending.pop())

    def _argument(self, whole_word: bool = False) -> list[Token]:
        if self._peek() == "{":
            return self._enclosed()
        if self._peek() in ("", "}", PARAGRAPH):
            return []
        token = self._pending.pop()
        if token.text[0].isalnum() and len(token.text) > 1 and not whole_word:
            self._pending.append(token._replace(text=token.text[1:]))
            return [token._replace(text=token.text[0])]
        return [token]

    def _optional(self) -> list[Token] | None:
        return self._enclosed() if self._peek() == "[" else None

    def _enclosed(self) -> list[Token]:
        opener = self._pending.pop()
        inner: list[Token] = []
        depth = 0
        while self._pending:
            token = self._pending.pop()
            if depth == 0 and token.text == OPENERS[opener.text]:
                return inner
            depth += nesting(token.text, ["{"], ["}"])
            inner.append(token)
        raise InputError(
            f"The {opener.text} on line {opener.line} of {opener.file} is never closed. Close it."
        )

    def _file_name(self) -> str:
        """Read the name of a file, which may hold commands that stand for a folder."""
        if self._peek() == "{":
            tokens = self._enclosed()
        else:
            tokens = []
            while self._pending and self._pending[-1].text not in (SPACE, PARAGRAPH):
                tokens.append(self._pending.pop())
        bodies = (self._macros[each.text].body if each.text in self._macros else [each] for each in tokens)
        return "".join(token.text for body in bodies for token in body).strip()

    def _skip_branch(self) -> str:
        """Skip text that is switched off, and return what ends it. If nothing does, skip nothing."""
        depth = 1
        for index in range(len(self._pending) - 1, -1, -1):
            text = self._pending[index].text
            if self._opens_conditional(text) and text_at(self._pending, index + 1) != "\\newif":
                depth += 1
            elif text == "\\fi":
                depth -= 1
            if depth == 0 or (depth == 1 and text == "\\else"):
                del self._pending[index:]
                return text
        self._grow(_MAX_GROWTH // 2)
        return ""


def _is_plain(name: str, macro: _Macro) -> bool:
    """Tell whether a package's command is an abbreviation, and no piece of programming in TeX."""
    is_program = any("@" in text or text.startswith(("\\if", "\\expandafter")) for text in texts(macro.body))
    is_layout = name in ("\\[", "\\]", "\\begin", "\\end") or name.endswith(("section", "equation", "@"))
    return not (is_program or is_layout or name in texts(macro.body))


def _placed(tokens: Iterable[Token], where: Token) -> list[Token]:
    return [Token(token.text, where.line, where.file) for token in tokens]
