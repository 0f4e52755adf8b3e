"""What the names in a formula stand for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from string import ascii_lowercase
from typing import Any

import sympy
from sympy import Expr

from dmft._core.errors import InputError
from dmft._core.expressions import MAX_DEPTH
from dmft._theories.process import GAMMA, MU, SIGMA
from verification._formula.reference import Reference
from verification._formula.symbols import Arbitrary, Free
from verification._latex.names import TIMES, Name, function_named, key_of, separated
from verification._latex.tokens import GREEK, Token, spell, texts, tokenize

MEASURE = "D"  # the key under which the author's Dz is defined
IN_TIME = "(t)"  # ends the key of a function of time

_MAX_STEPS = 20_000
_GREEK = GREEK - {"Phi", "Theta"}
_INDICES = ("i", "j")  # of individuals, though a group can have such a name too
_STATISTICS = ("Var", "Pr", "Prob")
_ALIASES = {
    "Gamma": "gamma",
    "varphi": "phi",
    "varphi0": "phi0",
    "varphi1": "phi1",
    "delta0": "Delta0",
    "delta1": "Delta1",
}


@dataclass(frozen=True)
class Definition:
    """A symbol, a function or a family of functions that the author has defined.

    `bodies` are the sides that a `power` of it equals. A `doubt` says why it may be no definition at all.
    """

    name: Name
    bodies: tuple[tuple[Token, ...], ...]
    parameters: tuple[Name, ...] = ()
    index: str = ""
    power: int = 1
    doubt: str = ""

    @property
    def key(self) -> str:
        """The name's key, or for a family its stem with an open subscript. Functions of time stand apart."""
        return f"{self.name.stem}_" if self.index else self.name.key + IN_TIME * self.is_in_time

    @property
    def is_in_time(self) -> bool:
        """Whether it is a function of time, which has a value only in the limit of late times."""
        return any(each.key in TIMES for each in self.parameters)

    @property
    def line(self) -> int:
        """Where it stands."""
        return self.bodies[0][0].line


@dataclass(frozen=True, eq=False)
class NameScope:
    """The names of a text, by their keys.

    Attributes
    ----------
    symbols, functions
        The theory's names and those of the user's notation.
    given
        The keys of that notation.
    spelt
        How that notation writes the keys of its symbols.
    phrases
        Keys of the notation that are no single name, each with the name that takes its place.
    caveats, remarks
        Why a name may not mean what it is taken for; and what to tell the user of how it was taken.
    declared
        The symbols that the text calls arbitrary, and whether each may be negative.
    arrays
        Those that it calls matrices, vectors or operators.
    densities
        The functions that the text gives for the distribution of the state.
    variables, normals
        The variables of integration, and those of them that are standard normal.
    laws
        The mean and the variance of the other normal variables, whose symbols stand for standard ones.
    """

    theory: Reference
    symbols: Mapping[str, Expr]
    latex: bool = True
    as_printed: bool = False  # braces group nothing, since the reader cannot see them
    functions: Mapping[str, sympy.Lambda] = field(default_factory=dict)
    given: frozenset[str] = frozenset()
    spelt: Mapping[str, Sequence[Token]] = field(default_factory=dict)
    phrases: Mapping[tuple[str, ...], str] = field(default_factory=dict)
    definitions: Mapping[str, Definition] = field(default_factory=dict)
    caveats: Mapping[str, str] = field(default_factory=dict)
    remarks: Mapping[str, str] = field(default_factory=dict)
    declared: Mapping[str, bool] = field(default_factory=dict)
    arrays: frozenset[str] = frozenset()
    densities: frozenset[str] = frozenset()
    variables: frozenset[str] = frozenset()
    normals: frozenset[str] = frozenset({"z", "Z"})
    laws: Mapping[str, Sequence[Sequence[Token]]] = field(default_factory=dict)
    _free: dict[str, Free] = field(default_factory=dict, init=False, repr=False)
    worked_out: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, theory: Reference, *, latex: bool = True) -> NameScope:
        """Return the scope that holds the theory's names alone."""
        own = {key_of(name): symbol for name, symbol in theory.symbols.items()}
        aliases = {alias: own[name] for alias, name in _ALIASES.items() if name in own}
        for name, (quantity, group) in theory.of_groups.items():
            # In LaTeX, φ0 of a group has both in its subscript.
            stem, digit = quantity.rstrip("01"), quantity.lstrip(ascii_lowercase)
            subscript = f"{digit},{group}" if digit else group
            for letter in (stem, "varphi") if stem == "phi" else (stem,):
                aliases[key_of(f"{letter}_{subscript}")] = theory.order[name]
        varied = {key_of(each.name): each for each in theory.traits}
        constants = {"pi": sympy.pi, "e": sympy.E} | ({} if latex else {"E": sympy.E})
        return cls(theory, {**constants, **aliases, **varied, **own}, latex)

    @classmethod
    def of_manuscript(cls, theory: Reference) -> NameScope:
        """Return the same for a printed text, without the names for which its author has another use."""
        scope, community = cls.of(theory), theory.model.community
        foreign = {MU, SIGMA, GAMMA} - community.coupling_symbols
        for group in theory.groups:
            if not group.parts.bounds:  # φ is 1
                foreign |= {group.order[name] for name in ("phi", "phi0", "phi1")}
            if group.label:  # a plain χ is that of some group, and hardly ever that of everyone
                foreign |= {theory.order[name] for name in group.order}
            if group.label in _INDICES:  # x_i is the state of any individual
                foreign |= {*group.symbols}
        symbols = {key: value for key, value in scope.symbols.items() if value not in foreign}
        caveats = {
            key: f"{key} was taken to be that of the group {group.label}, and not of one individual."
            for group in theory.groups
            for key, value in symbols.items()
            if group.label in _INDICES and value in group.order.values()
        }
        return replace(scope, symbols=symbols, caveats=caveats, as_printed=True)

    def spellings(self) -> dict[str, list[Token]]:
        """Return how each symbol of the theory is written here, by its name, if it can be."""
        of_groups = self.theory.of_groups
        found = {
            name: tokenize(_in_latex(*of_groups.get(name, (name,))) if self.latex else name, latex=self.latex)
            for name, symbol in self.theory.symbols.items()
            if self.symbols.get(name) == symbol
        }
        return found | {str(self.symbols[key]): list(tokens) for key, tokens in self.spelt.items()}

    def is_individual(self, key: str) -> bool:
        """Tell whether a name stands for the state, or for anything that differs between individuals."""
        return key in self.symbols and self.symbols[key].has(*self.theory.traits)

    def free(self, name: Name) -> Free:
        """Return the symbol for a name with no meaning. It is positive, unless the text says otherwise."""
        if name.key not in self._free:
            is_real = self.declared.get(name.key) or name.key in self.variables | self.normals
            kind = Arbitrary if name.key in self.declared or name.key in self.normals else Free
            self._free[name.key] = kind(name.spelling, **{"real" if is_real else "positive": True})
        return self._free[name.key]

    def met(self, key: str) -> Free | None:
        """Return the symbol that `free` has made for a key, if it has. A notation too may hold z."""
        return self._free.get(key, Arbitrary(key, real=True) if key == "z" and key in self.normals else None)

    def prepared(self, tokens: Sequence[Token]) -> list[Token]:
        """Cut tokens into names, and put names in place of the notation's phrases."""
        kept = separated(tokens, self._is_word) if self.latex else list(tokens)
        for phrase, name in self.phrases.items():
            for index in range(len(kept)):
                if tuple(texts(kept[index : index + len(phrase)])) == phrase:
                    words = spell(kept[index : index + len(phrase)])
                    kept[index : index + len(phrase)] = [kept[index]._replace(text=name, words=words)]
        return kept

    def _is_word(self, word: str) -> bool:
        if self.as_printed and word in _GREEK:  # on the page, mu is m times u
            return False
        is_long = len(word.rstrip("0123456789")) > 1 or not self.as_printed
        return (
            (is_long and word in self.symbols)
            or word in self.functions
            or word in _STATISTICS
            or function_named(word) is not None
        )


def bare_greek(tokens: Sequence[Token]) -> list[str]:
    """Return the runs of letters that would be Greek letters if they had a backslash."""
    return list(dict.fromkeys(text for text in texts(tokens) if text in _GREEK))


def _in_latex(name: str, group: str = "") -> str:
    stem = name.rstrip("01")
    letter, subscript = f"\\{stem}" if stem in _GREEK else stem, name.removeprefix(stem)
    if group:
        subscript = f"{{{subscript},{group}}}" if subscript else f"{{{group}}}"
    return f"{letter}_{subscript}" if subscript else letter


@dataclass
class Context:
    """What is learnt while one formula is read.

    Where notation can be read in two ways, `doubts` collects both wordings, and the second reading is taken
    if the pair is in `swapped`. `caveats` says why a failure may be the reader's and not the author's.
    """

    scope: NameScope
    swapped: frozenset[tuple[str, str]] = frozenset()
    doubts: list[tuple[str, str]] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    spellings: dict[Expr, str] = field(default_factory=dict)
    #: Unknown names that may be functions, and those whose definitions could not be read, with the reason.
    opaque: dict[Free, str] = field(default_factory=dict)
    #: The symbols that stand with the mark of a critical value, as σ_c does, and those that stand without.
    critical: set[str] = field(default_factory=set)
    plain: set[str] = field(default_factory=set)
    #: The author's definitions that were used.
    used: set[Definition] = field(default_factory=set)
    has_calculus: bool = False
    #: Whether the state was put in as a function of a normal variable, which is then arbitrary.
    is_at_rest: bool = False
    open_definitions: tuple[Definition, ...] = ()
    depth: int = 0
    steps: int = 0

    @contextmanager
    def deeper(self) -> Iterator[None]:
        """Count one level of nesting, and one step of work."""
        self.depth += 1
        self.steps += 1
        try:
            if self.depth > MAX_DEPTH or self.steps > _MAX_STEPS:
                raise InputError(f"it is nested more than {MAX_DEPTH} deep or is too long. Simplify it.")
            yield
        finally:
            self.depth -= 1

    def prefers(self, usual: str, other: str) -> bool:
        """Record a doubt, and tell whether its usual reading is the one to take."""
        if (usual, other) not in self.doubts:
            self.doubts.append((usual, other))
        return (usual, other) not in self.swapped

    def direction(self, z: sympy.Symbol) -> int:
        """Return the sign of the slope of the state in a normal variable, which is a matter of taste."""
        return 1 if self.prefers(f"the state grows with {z.name}", f"the state falls with {z.name}") else -1

    def absorb(self, other: Context) -> None:
        """Take over what was learnt from a part or a definition."""
        self.doubts += [doubt for doubt in other.doubts if doubt not in self.doubts]
        self.caveats += [caveat for caveat in other.caveats if caveat not in self.caveats]
        self.remarks += [remark for remark in other.remarks if remark not in self.remarks]
        self.spellings |= other.spellings
        self.opaque |= other.opaque
        self.used |= other.used
        if other.open_definitions == self.open_definitions:
            self.critical |= other.critical
            self.plain |= other.plain
            self.has_calculus |= other.has_calculus
