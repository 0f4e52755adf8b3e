"""What a user says of a text beforehand: what its symbols mean, and which parameters it fixes."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import sympy
from sympy import Expr, Rational, Symbol

from dmft._core.errors import InputError
from dmft._core.expressions import MAX_LENGTH
from dmft._core.numbers import exact
from dmft._core.text import quoted, read_text, suggestion
from dmft._model.toml import as_typed
from verification._formula.reading import value_of
from verification._formula.reference import Reference
from verification._formula.scope import NameScope
from verification._formula.solutions import Fixed
from verification._formula.symbols import RESPONSE, Free
from verification._latex.markup import unbroken, without_markup
from verification._latex.names import read_head, read_power, separated
from verification._latex.tokens import Token, split_at, texts, tokenize

NotationLike: TypeAlias = "Mapping[str, Any] | str | os.PathLike[str] | None"
Expand = Callable[[list[Token]], list[Token]]

FOREIGN = "?"  # the value of a symbol that only looks like one of ours
_MAX_ENTRIES = 200
_MAX_BYTES = 100_000


def read_notation(notation: NotationLike) -> dict[str, str]:
    """Return a notation as text, from a mapping or from the TOML file that holds one."""
    if isinstance(notation, str | os.PathLike):
        notation = _from_file(notation)
    if not isinstance(notation, Mapping | None):
        raise InputError(f'The notation must be like {{"M": "m"}}, or a file, not {quoted(notation)}.')
    if len(notation := notation or {}) > _MAX_ENTRIES:
        raise InputError(f"The notation has {len(notation):,} entries; the limit is {_MAX_ENTRIES}.")
    for key, value in notation.items():
        if not isinstance(key, str) or isinstance(value, bool) or not isinstance(value, str | Real):
            raise InputError(f'The notation must pair texts, as in "M": "m", not {quoted({key: value})}.')
        if set(key) & set("\a\b\f\n\r\t\v"):
            raise InputError(rf"The notation's {quoted(key)} has lost a backslash. Write r'\nu' or '\\nu'.")
        if len(key) + len(str(value)) > MAX_LENGTH:
            raise InputError(
                f"The notation's entry for {quoted(key)} is over {MAX_LENGTH:,} characters long."
            )
    return {key.strip(): str(value).strip() for key, value in notation.items()}


def _from_file(path: str | os.PathLike[str]) -> Any:
    try:
        table = tomllib.loads(as_typed(read_text(path, _MAX_BYTES)), parse_float=str)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        advice = r"""Write lines such as M = "m", with LaTeX in single quotes: '\nu' = "chi"."""
        raise InputError(f"{path} is not valid TOML: {error}. {advice}") from None
    return table["notation"] if list(table) == ["notation"] else table


def fixed_parameters(theory: Reference, parameters: Mapping[str, Any] | None, **couplings: Any) -> Fixed:
    """Return the parameters to which a user has given values."""
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"`parameters` must be a mapping of names to numbers, not {quoted(parameters)}.")
    model, own = theory.model, dict(parameters or {})
    if strange := [name for name in own if name not in model.parameters]:
        hint = suggestion(strange[0], model.parameters)
        raise InputError(f"The model {model.name} has no parameter {quoted(strange[0])}.{hint}")
    given = {name: value for name, value in couplings.items() if value is not None}
    values = {name: exact(value, name) for name, value in (given | own).items()}
    if values.get("sigma", 0) < 0 or not -1 <= values.get("gamma", 0) <= 1:
        raise InputError("sigma must not be negative, and gamma must lie between -1 and 1.")
    model.check({name: values.get(name, default) for name, default in model.parameters.items()})
    return tuple((theory.symbols[name], Rational(value)) for name, value in values.items())


def with_notation(scope: NameScope, notation: Mapping[str, str], expand: Expand = list) -> NameScope:
    """Return the scope in which the keys of a notation have their values. `expand` applies macros."""
    symbols, functions, given = dict(scope.symbols), {}, set()
    spelt: dict[str, tuple[Token, ...]] = {}
    phrases: dict[tuple[str, ...], str] = {}
    for text, value in notation.items():
        try:
            tokens = unbroken(without_markup(expand(tokenize(text))))
            if not tokens:
                raise InputError("it names no symbol.")
            if not value:
                raise InputError(f"it gives no meaning. Write {FOREIGN} for a symbol that is none of ours.")
            head, (base, power) = read_head(tokens), read_power(tokens)
            name, arguments = head or (base, ())
            key = name.key if name else f"phrase{'x' * len(phrases)}"
            if key in given:
                raise InputError("that symbol has a meaning already.")
            given.add(key)
            if not name:
                phrases |= dict.fromkeys(_spellings(separated(tokens, lambda _: False)), f"\\{key}")
            if value == FOREIGN:
                symbols.pop(key, None)
                continue
            variables = {each.key: Symbol(f"#{each.key}", real=True) for each in arguments}
            meaning = _meaning(value, scope, variables)
        except InputError as error:
            raise InputError(f"Cannot use the notation {quoted(text)} = {quoted(value)}: {error}") from None
        if meaning.has(*variables.values()):
            functions[key] = sympy.Lambda(tuple(variables.values()), meaning)
        else:
            symbols[key] = meaning ** Rational(1, power)
            spelt |= {key: name.tokens} if name else {}
    # An author who calls our m something else may well have another use for the letter m.
    taken = {sign * symbols[key] for key in given & symbols.keys() for sign in (1, -1)}
    caveats = {
        key: f"{key} may not be our {value}, to which the notation gives another name."
        for key, value in symbols.items()
        if key not in given and value in taken and value.is_Symbol and value not in scope.theory.states
    }
    return replace(
        scope,
        symbols=symbols,
        functions=functions,
        spelt=spelt,
        phrases=phrases,
        caveats={key: text for key, text in scope.caveats.items() if key not in given} | caveats,
        given=frozenset(given & {*symbols, *functions}),
    )


def _spellings(phrase: list[Token]) -> list[tuple[str, ...]]:
    """Return a phrase as it is, and a/b also as a fraction."""
    above, *below = map(texts, split_at(phrase, ["/"]))
    return [tuple(texts(phrase)), *(("\\frac", "{", *above, "}", "{", *each, "}") for each in below[:1])]


def _meaning(text: str, scope: NameScope, variables: Mapping[str, Expr]) -> Expr:
    latex = any(mark in text for mark in "\\{$")
    ours = replace(
        scope,
        symbols={"rho": RESPONSE, **NameScope.of(scope.theory, latex=latex).symbols, **variables},
        latex=latex,
        as_printed=False,
    )
    value = value_of(ours.prepared(unbroken(without_markup(tokenize(text, latex=latex)))), ours)
    if unknown := sorted(value.atoms(Free) - {*scope.theory.traits, ours.met("z")}, key=str):
        raise InputError(unknown_name(str(unknown[0]), scope.theory))
    return value


def unknown_name(name: str, theory: Reference) -> str:
    """Say that a formula in our names holds another."""
    names = [*theory.symbols, *(group.state.name for group in theory.groups if group.label)]
    return f"unknown symbol {quoted(name)}.{suggestion(name, names)} The symbols are: {', '.join(names)}."
