"""The names that a model gives to itself, its parameters and its phases."""

import keyword
import re
import unicodedata
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from dmft._core.errors import InputError
from dmft._core.expressions import CONSTANTS, FUNCTIONS
from dmft._core.numbers import exact
from dmft._core.text import quoted, suggestion

MAX_PARAMETERS = 20
KEYS = ("name", "lower", "upper", "mobility", "field", "output", "bias", "parameters", "phases")
ROLES = (
    "consensus",
    "symmetric",
    "symmetric_split",
    "stable",
    "split",
    "majority",
    "unstable",
    "unstable_split",
    "unbounded",
)

# A parameter stands beside these in formulas, and as a column or a dimension of results.
_RESERVED = frozenset(
    {"x", "m", "mu", "sigma", "gamma", "inf", "oo", "nan", *FUNCTIONS, *CONSTANTS}
    | {"q", "chi", "phi", "phi0", "phi1", "variance", "delta0", "delta1", "Delta0", "Delta1", "width"}
    | {"phi_marginal", "phase", "stable", "residual", "multiplicity", "model", "parameters", "digits"}
    | {"point", "boundary", "polygon", "ring", "trial", "individual", "seed", "t", "t_prime", "M", "C", "G"}
)
_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*")
_LABEL = re.compile(r"[^\W_][\w .,'()+/–-]{0,63}")


def read_label(value: Any, what: str) -> str:
    """Return the name of a model or a phase, which ends up in tables, legends and LaTeX."""
    label = unicodedata.normalize("NFC", value).strip() if isinstance(value, str) else ""
    if not _LABEL.fullmatch(label):
        raise InputError(
            f"{what} cannot be {quoted(value)}. Use text of up to 64 letters, digits, spaces and "
            "_ - . , ' ( ) + /, starting with a letter or a digit."
        )
    return label


def read_defaults(parameters: Any) -> dict[str, Fraction]:
    """Return a model's own parameters with their default values."""
    table = _table(parameters, "parameters")
    if len(table) > MAX_PARAMETERS:
        raise InputError(f"The model has {len(table)} parameters; the limit is {MAX_PARAMETERS}.")
    return {_parameter_name(name): _default(name, value) for name, value in table.items()}


def read_phases(phases: Any) -> dict[str, str]:
    """Return the name of the phase in every role."""
    table = _table(phases, "phases")
    for role in table:
        if role not in ROLES:
            hint = suggestion(role, ROLES)
            raise InputError(f"Unknown phase role {quoted(role)}.{hint} The roles are: {', '.join(ROLES)}.")
    defaults = {role: role for role in ROLES} | {"unstable_split": table.get("unstable", "unstable")}
    return {role: read_label(table.get(role, defaults[role]), f"The phase {role}") for role in ROLES}


def _table(value: Any, key: str) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table of names and values, not {quoted(value)}.")
    return value or {}


def _parameter_name(name: Any) -> str:
    if not isinstance(name, str) or len(name) > 32 or not _IDENTIFIER.fullmatch(name):
        raise InputError(
            f"A parameter cannot be called {quoted(name)}. Use up to 32 ASCII letters and digits, "
            "starting with a letter, with single underscores between words."
        )
    if name in _RESERVED or keyword.iskeyword(name):
        raise InputError(
            f"The name {name!r} is reserved. Call the parameter something else, such as {name}_1."
        )
    return name


def _default(name: str, value: Any) -> Fraction:
    try:
        return exact(value, f"The default of {name}")
    except InputError as error:
        hint = f" If you meant the model's {name}, move it above [parameters]." if name in KEYS else ""
        raise InputError(f"{error}{hint}") from None
