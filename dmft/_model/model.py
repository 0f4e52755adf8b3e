"""The definition of a model, and the ways to name one."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, lru_cache
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmft._core.edge import public
from dmft._core.errors import InputError
from dmft._core.expressions import with_values
from dmft._core.numbers import as_text
from dmft._core.text import quoted, read_text, suggestion
from dmft._model import names
from dmft._model.analysis import analyse
from dmft._model.names import FORMULAS, KEYS
from dmft._model.schema import Schema
from dmft._model.structure import nearby, possible_properties, properties
from dmft._model.symbolic import Symbolic, Units
from dmft._model.toml import read_definition
from dmft._model.units import natural_units
from dmft._model.validity import check_values

BUILT_IN = ("opinion", "biased", "lotka_volterra", "neural", "spontaneous", "opinion_network")
MAX_FILE_BYTES = 100_000
_UNNAMED = "custom"
_IMPLIED = {"lower": "-inf", "upper": "inf", "bias": "0"}
_NEEDED = (
    'an output, such as "x", and either a rate, such as "x*(1 - x + input)", or a mobility and a field. '
    "They go above any [table]."
)
#: Rows are screened in blocks of this many, which stay in the processor's cache.
_BLOCK = 8192


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model:
    """A population that follows dx_i/dt = rate(x_i, m, input_i), with input_i = sum_j z_ij output(x_j) + h_i.

    Formulas are text, which is parsed and never executed. Each may use the model's own parameters.
    A model with a name and no formulas has no dynamics, and is one for a `Theory` of your own.

    Parameters
    ----------
    name
        What results and plots call the model.
    lower, upper
        The bounds of x. By default there are none.
    rate
        dx/dt, as a function of x, the mean m, `input` and the varied parameters.
    mobility, field
        In place of `rate`, for the rate g(x) [u(m) - k x + input]: g(x), and u(m) - k x.
    output
        What the others feel: a function of x.
    bias
        The standard deviation of the quenched normal field h_i. By default there is none.
    parameters
        The model's own parameters, with their defaults.
    varied
        The parameters that each individual draws once, with their distributions: "uniform(low, high)",
        "normal(mean, sd)", "lognormal(mu, sigma)" or "choice(a, b, ...)".
    network
        The distribution of degrees, as in ``{"degree": "choice(1, 3)"}``. By default everyone meets everyone.
    phases
        Names for the phases, by role.

    Raises
    ------
    InputError
        If a formula or a distribution makes no sense, or the rate pushes x through a bound.

    Examples
    --------
    >>> Model(rate="-x + input", output="tanh(x)").symbolic.mirrored
    True
    """

    name: str
    lower: str
    upper: str
    mobility: str | None
    field: str | None
    rate: str | None
    output: str | None
    bias: str
    parameters: Mapping[str, Fraction]
    varied: Mapping[str, str]
    network: Mapping[str, str]
    phases: Mapping[str, str]
    schema: Schema
    _symbolic: Symbolic | None
    _identity: tuple[Any, ...]

    @public
    def __init__(
        self,
        *,
        name: str = _UNNAMED,
        lower: str | float | None = None,
        upper: str | float | None = None,
        mobility: str | None = None,
        field: str | None = None,
        rate: str | None = None,
        output: str | None = None,
        bias: str | float | None = None,
        parameters: Mapping[str, Any] | None = None,
        varied: Mapping[str, str] | None = None,
        network: Mapping[str, str] | None = None,
        phases: Mapping[str, str] | None = None,
        **unknown: Any,
    ) -> None:
        for key in unknown:
            hint = " It goes under [network]." if key == "degree" else suggestion(key, KEYS)
            raise InputError(f"Unknown key {quoted(key)}.{hint} The keys are: {', '.join(KEYS)}.")
        defaults = names.read_defaults(parameters)
        tables: dict[str, Mapping[str, Any]] = {
            "parameters": defaults,
            "varied": (varied := names.read_varied(varied, defaults)),
            "network": (network := names.read_network(network)),
            "phases": names.read_phases(phases),
        }
        formulas = _read_formulas(lower, upper, mobility, field, rate, output, bias)
        name = names.read_label(name, "The model's name")
        symbolic = None
        if formulas != _IMPLIED or varied or network or name == _UNNAMED:
            symbolic = _analysed(formulas, defaults, varied, network)
        vars(self).update(
            dict.fromkeys(FORMULAS) | formulas,
            **{key: MappingProxyType(table) for key, table in tables.items()},
            name=name,
            schema=Schema(defaults),
            _symbolic=symbolic,
            _identity=(name, *formulas.items(), *(str(list(table.items())) for table in tables.values())),
        )
        self.check(defaults)

    @property
    def symbolic(self) -> Symbolic:
        """The formulas in SymPy, and what is known of their structure."""
        if self._symbolic is None:
            raise InputError(
                f"The model {self.name!r} has no rate, and so no dynamics: only a theory that is registered "
                f"for it can give its fixed points. Otherwise it needs {_NEEDED}"
            )
        return self._symbolic

    @public
    def check(self, values: Mapping[str, Fraction]) -> None:
        """Raise `InputError` unless the model makes sense at these values of its own parameters."""
        if has_rate(self):
            _check(self, tuple(values.get(name, default) for name, default in self.parameters.items()))

    def to_dict(self) -> dict[str, Any]:
        """Return the definition as plain text and dicts, such that `Model(**definition)` is this model."""
        definition: dict[str, Any] = {
            key: text for key in ("name", *FORMULAS) if (text := getattr(self, key)) is not None
        }
        if self.bias == "0":
            del definition["bias"]
        if self.parameters:
            definition["parameters"] = {name: as_text(value) for name, value in self.parameters.items()}
        definition |= {key: dict(table) for key in ("varied", "network") if (table := getattr(self, key))}
        implied = names.read_phases({"unstable": self.phases["unstable"]}) | {"unstable": "unstable"}
        if named := {role: name for role, name in self.phases.items() if name != implied[role]}:
            definition["phases"] = named
        return definition

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{key}={value!r}' for key, value in self.to_dict().items())})"

    def __str__(self) -> str:
        return self.name


ModelLike = str | os.PathLike[str] | Model


def has_rate(model: Model) -> bool:
    """Return whether a model has formulas, and is not just a name and parameters for a user's theory."""
    return model._symbolic is not None


def specialised(model: Model, values: Mapping[str, Fraction]) -> Model:
    """Return the model with those of the fixed `values` put into its formulas that change its structure.

    They may make it symmetric, let it rest at its centre, hold it at a bound or put it in the clipped family.
    The name and the list of parameters stay. If no value changes anything, this is `model` itself.
    """
    fixed = tuple((name, Fraction(values[name])) for name in model.parameters if name in values)
    return _specialised(model, fixed) if fixed else model


def in_units_at(model: Model, values: Mapping[str, Fraction]) -> Model:
    """Return the model with defaults that give it the natural units which it has at these `values`."""
    return _in_units_at(model, tuple(({**model.parameters, **values}).items())) if values else model


def may_specialise(model: Model, columns: Mapping[str, ArrayLike]) -> NDArray[np.bool_]:
    """Return the rows of values for which `specialised` may change the model. It changes it for no other."""
    arrays = dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))
    possible = np.zeros(np.broadcast_shapes(*(array.shape for array in arrays.values())), dtype=bool)
    if not has_rate(model):
        return possible
    for start in range(0, possible.size, _BLOCK):
        rows = slice(start, start + _BLOCK)
        block = {name: array.flat[rows] for name, array in arrays.items()}
        possible.flat[rows] = possible_properties(model.symbolic, model.parameters, block).any(axis=0)
    return possible


def resolve(model: ModelLike) -> Model:
    """Return the model that a built-in's name, the path of a model file or a `Model` stands for."""
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and model in BUILT_IN:
        return _built_in(model)
    if not isinstance(model, str | os.PathLike) or not os.path.exists(os.path.expanduser(model)):
        raise InputError(
            f"No model or file is called {quoted(str(model))}.{suggestion(model, BUILT_IN)} "
            f"Give the path of a model file, or one of: {', '.join(BUILT_IN)}."
        )
    text = read_text(model, MAX_FILE_BYTES)
    try:
        return _from_toml(text)
    except InputError as error:
        raise InputError(f"{model}: {error}") from None


def from_dict(definition: Mapping[str, Any]) -> Model:
    """Return the model whose `to_dict()` is `definition`."""
    if "self" in definition:
        raise InputError(f"Unknown key 'self'. The keys are: {', '.join(KEYS)}.")
    return Model(**definition)


@lru_cache(maxsize=4096)
def _specialised(model: Model, fixed: tuple[tuple[str, Fraction], ...]) -> Model:
    floats = {name: float(value) for name, value in fixed}
    possible = possible_properties(model.symbolic, model.parameters, floats)
    if not possible.any():
        return model
    # A value that can move without the loss of a property stays a parameter, so that a scan shares one model.
    needed = []
    for index, (name, value) in enumerate(fixed):
        moved = floats | {name: nearby(floats[name], index)[0]}
        if possible_properties(model.symbolic, model.parameters, moved)[possible].all():
            floats = moved
        else:
            needed.append((name, value))
    # The defaults of the other parameters may make no sense beside these values.
    for defaults in (tuple(needed), fixed):
        with suppress(InputError):
            special = _with_values(model, tuple(needed), defaults)
            return special if properties(special.symbolic) - properties(model.symbolic) else model
    return model


@lru_cache(maxsize=4096)
def _in_units_at(model: Model, values: tuple[tuple[str, Fraction], ...]) -> Model:
    units, known = natural_units(model.symbolic, dict(values)), _by_units(model)
    if units not in known:
        with suppress(InputError):
            known[units] = _with_values(model, (), values)
    return known.get(units, model)


@lru_cache(maxsize=256)
def _by_units(model: Model) -> dict[Units, Model]:
    """Keep the first model met in each set of units, so that all values of that size share it."""
    return {model.symbolic.units: model}


@lru_cache(maxsize=256)
def _with_values(
    model: Model, values: tuple[tuple[str, Fraction], ...], defaults: tuple[tuple[str, Fraction], ...]
) -> Model:
    texts, definition = {name: as_text(value) for name, value in values}, model.to_dict()
    for key in definition.keys() & FORMULAS:
        definition[key] = with_values(definition[key], texts)
    for key in definition.keys() & {"varied", "network"}:
        definition[key] = {name: with_values(text, texts) for name, text in definition[key].items()}
    return from_dict(definition | {"parameters": {**model.parameters, **dict(defaults)}})


@cache
def _built_in(name: str) -> Model:
    return resolve(Path(__file__).with_name("builtin") / f"{name}.toml")


@lru_cache(maxsize=64)
def _from_toml(text: str) -> Model:
    return from_dict(read_definition(text))


def _read_formulas(*given: Any) -> dict[str, str]:
    values = (
        _IMPLIED.get(key) if value is None else value for key, value in zip(FORMULAS, given, strict=True)
    )
    return {
        key: names.read_formula(key, value)
        for key, value in zip(FORMULAS, values, strict=True)
        if value is not None
    }


def _analysed(
    formulas: Mapping[str, str],
    defaults: Mapping[str, Fraction],
    varied: Mapping[str, str],
    network: Mapping[str, str],
) -> Symbolic:
    factors = [key for key in ("mobility", "field") if key in formulas]
    if factors and "rate" in formulas:
        raise InputError(f"The model has both rate and {factors[0]}. Give rate alone, or mobility and field.")
    needed = ("mobility", "field", "output") if factors else ("rate", "output")
    for key in needed:
        if key not in formulas:
            raise InputError(f"The model has no {key}. It needs {_NEEDED}")
    try:
        symbolic = analyse(formulas, defaults, varied, network)
        return replace(symbolic, units=natural_units(symbolic, defaults))
    except (OverflowError, RecursionError):
        raise InputError(
            "The formulas are too extreme to analyse. Rescale them, so that their numbers are nearer 1."
        ) from None


@lru_cache(maxsize=4096)
def _check(model: Model, values: tuple[Fraction, ...]) -> None:
    named = dict(zip(model.parameters, values, strict=True))
    try:
        check_values(model.symbolic, named)
    except InputError as error:
        where = ", ".join(f"{name} = {as_text(Fraction(value))}" for name, value in named.items())
        message = f"With {where}: {error}" if where else str(error)
        if model.rate and model.symbolic.clipped:
            message += (
                " At its defaults the rate is mobility*(field + input), and it is solved as such. "
                "If you mean these values, make them the defaults."
            )
        raise InputError(message) from None
