"""The spellings of symbols and functions, reduced to one key each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from verification._formula.tokens import Token, greek_name, group, text_at

ORDER_PARAMETERS = ("m", "q", "chi", "phi", "phi0", "phi1", "variance")

_FUNCTIONS = {
    **{name: name for name in ("exp", "log", "sqrt", "erf", "erfc", "abs", "sign", "max", "min")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")},
    **{"ln": "log", "arctan": "atan", "sgn": "sign", "heaviside": "Theta", "ncdf": "Phi", "npdf": "npdf"},
}
_ALIASES = {
    "Gamma": "gamma",
    "varphi": "phi",
    "varphi0": "phi0",
    "varphi1": "phi1",
    "delta0": "Delta0",
    "delta1": "Delta1",
}
_STARS = ("*", "\\star")


@dataclass(frozen=True)
class Abbreviation:
    """A symbol or a function that the author has defined."""

    parameters: tuple[str, ...]
    body: tuple[Token, ...]


@dataclass(frozen=True)
class Vocabulary:
    """The names that a formula may use: `symbols` gives the name in the theory for each key."""

    symbols: Mapping[str, str]
    coordinates: tuple[str, ...]
    abbreviations: Mapping[str, Abbreviation] = field(default_factory=dict)

    @classmethod
    def of(cls, names: Iterable[str], coordinates: tuple[str, ...]) -> Vocabulary:
        """Return the vocabulary of a theory with these symbols, whose closed forms take `coordinates`."""
        own = {key_of(name): name for name in names} | {name: name for name in names}
        aliases = {alias: name for alias, name in _ALIASES.items() if name in own}
        return cls({"pi": "pi", "e": "E", "E": "E", **aliases, **own}, coordinates)


def function_named(key: str) -> str | None:
    """Return the function that a key stands for, if any."""
    return {"Phi": "Phi", "Theta": "Theta"}.get(key) or _FUNCTIONS.get(key.lower())


def key_of(name: str) -> str:
    r"""Return what Δ₀, Delta_0 and \Delta0 have in common."""
    letters = (character if character.isascii() else greek_name(character) or character for character in name)
    return "".join(letters).replace("\\", "").replace("_", "")


def is_name(text: str) -> bool:
    """Tell whether a token is a word or a command."""
    return text.lstrip("\\")[:1].isalpha()


def script(tokens: Sequence[Token], index: int) -> tuple[Sequence[Token], int]:
    """Return the subscript or superscript that starts at `index`, and the place after it."""
    return group(tokens, index) if text_at(tokens, index) == "{" else (tokens[index : index + 1], index + 1)


def read_name(tokens: Sequence[Token], index: int) -> tuple[str, Sequence[Token], int]:
    """Read a name with its scripts. Return its key, any exponent that stood within it, and the place after.

    A star marks a value at the fixed point, and is dropped. A raised sign is part of the name.
    """
    key, exponent = key_of(tokens[index].text), tokens[:0]
    index += 1
    while (mark := text_at(tokens, index)) in ("_", "^"):
        inner, end = script(tokens, index + 1)
        label = "".join(token.text for token in inner)
        is_sign = label in ("+", "-", "\\pm", "\\mp") and not text_at(tokens, end)[:1].isdigit()
        if mark == "_" or (is_sign and key != "e"):
            key += key_of(label)
        elif label not in _STARS:
            if text_at(tokens, end) != "_":
                break
            exponent = tokens[index:end]
        index = end
    if key in ("Delta", "delta", "phi", "varphi") and text_at(tokens, index) in ("0", "1"):
        return key + tokens[index].text, exponent, index + 1
    return key, exponent, index


def split_at(tokens: Sequence[Token], separators: Sequence[str]) -> list[Sequence[Token]]:
    """Split at the separators that stand outside every bracket."""
    pieces, start, depth = [], 0, 0
    for index, token in enumerate(tokens):
        depth += (token.text in ("(", "[", "{", "\\{")) - (token.text in (")", "]", "}", "\\}"))
        if depth == 0 and token.text in separators:
            pieces.append(tokens[start:index])
            start = index + 1
    return [*pieces, tokens[start:]]


def read_head(tokens: Sequence[Token]) -> tuple[str, tuple[str, ...]] | None:
    """Return the key and the arguments' keys of a side such as `f` or `f(x, y)`, and otherwise None."""
    tokens = without_outer_braces(tokens)
    if not tokens or not is_name(tokens[0].text):
        return None
    key, exponent, index = read_name(tokens, 0)
    rest = without_outer_braces(tokens[index:])
    if exponent:
        return None
    if not rest:
        return key, ()
    if (rest[0].text, rest[-1].text) not in (("(", ")"), ("[", "]")):
        return None
    if any(token.text in ("(", "[") for token in rest[1:]):
        return None
    heads = [read_head(argument) for argument in split_at(rest[1:-1], (",", ";"))]
    return (key, tuple(head[0] for head in heads if head)) if all(heads) else None


def without_outer_braces(tokens: Sequence[Token]) -> Sequence[Token]:
    """Drop the braces of groups with which the tokens begin, since they print nothing."""
    while text_at(tokens, 0) == "{":
        inner, end = group(tokens, 0)
        tokens = [*inner, *tokens[end:]]
    return tokens
