"""The definition of a model, and the ways to name one."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, lru_cache
from pathlib import Path
from types import MappingProxyType
from typing import Any

from dmft._core.errors import InputError
from dmft._core.numbers import as_text, exact
from dmft._core.text import quoted, read_text, suggestion
from dmft._model.names import KEYS, read_defaults, read_label, read_phases
from dmft._model.symbolic import Symbolic, analyse
from dmft._model.validity import check_values

BUILT_IN = ("opinion", "biased", "lotka_volterra")
MAX_FILE_BYTES = 100_000
_REQUIRED = ("lower", "upper", "mobility", "field", "output")
_FORMULAS = (*_REQUIRED, "bias")
_WORD_PROCESSOR = str.maketrans("“”„‘’\u00a0−", '"""\'\' -')


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Model:
    """A population that follows dx_i/dt = mobility(x_i) [field(x_i, m) + sum_j z_ij output(x_j) + h_i].

    Formulas are text, which is parsed and never executed. Each may use the model's own parameters.

    Parameters
    ----------
    name
        What results and plots call the model.
    lower, upper
        The bounds of x. One may be infinite: "inf" or "-inf".
    mobility
        A function of x with a simple zero at each finite bound, positive between.
    field
        u(m) - k x, with any function u of the mean m, and k > 0.
    output
        What the others feel: x minus a constant.
    bias
        The standard deviation of the quenched normal field h_i. By default there is none.
    parameters
        The model's own parameters, with their defaults.
    phases
        Names for the phases, by role.

    Raises
    ------
    InputError
        If the model is outside this family.

    Examples
    --------
    >>> Model(lower=-1, upper=1, mobility="1 - x**2", field="tanh(2*m) - x", output="x").symbolic.mirrored
    True
    """

    name: str
    lower: str
    upper: str
    mobility: str
    field: str
    output: str
    bias: str
    parameters: Mapping[str, Fraction]
    phases: Mapping[str, str]
    symbolic: Symbolic
    _identity: tuple[Any, ...]

    def __init__(
        self,
        *,
        name: str = "custom",
        lower: str | float | None = None,
        upper: str | float | None = None,
        mobility: str | None = None,
        field: str | None = None,
        output: str | None = None,
        bias: str | float | None = None,
        parameters: Mapping[str, Any] | None = None,
        phases: Mapping[str, str] | None = None,
        **unknown: Any,
    ) -> None:
        for key in unknown:
            raise InputError(
                f"Unknown key {quoted(key)}.{suggestion(key, KEYS)} The keys are: {', '.join(KEYS)}."
            )
        given = (lower, upper, mobility, field, output, "0" if bias is None else bias)
        formulas = {key: _formula_text(key, value) for key, value in zip(_FORMULAS, given, strict=True)}
        name = read_label(name, "The model's name")
        defaults, names = read_defaults(parameters), read_phases(phases)
        identity = (
            name,
            *formulas.values(),
            *((n, as_text(v)) for n, v in defaults.items()),
            *names.values(),
        )
        vars(self).update(
            formulas,
            name=name,
            parameters=MappingProxyType(defaults),
            phases=MappingProxyType(names),
            symbolic=analyse(formulas, defaults),
            _identity=identity,
        )
        self.check(defaults)

    def check(self, values: Mapping[str, Fraction]) -> None:
        """Raise `InputError` unless the model makes sense at these values of its own parameters."""
        _check(self, tuple(values.get(name, default) for name, default in self.parameters.items()))

    def to_dict(self) -> dict[str, Any]:
        """Return the definition as plain text and dicts, such that `Model(**definition)` is this model."""
        definition: dict[str, Any] = {key: getattr(self, key) for key in ("name", *_REQUIRED)}
        if self.bias != "0":
            definition["bias"] = self.bias
        if self.parameters:
            definition["parameters"] = {name: as_text(value) for name, value in self.parameters.items()}
        implied = read_phases({"unstable": self.phases["unstable"]}) | {"unstable": "unstable"}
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


def parameter_names(model: Model) -> tuple[str, ...]:
    """Return the names of all parameters, in the order in which the solvers hold them."""
    return ("mu", "sigma", "gamma", *model.parameters)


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


@cache
def _built_in(name: str) -> Model:
    return resolve(Path(__file__).with_name("builtin") / f"{name}.toml")


@lru_cache(maxsize=64)
def _from_toml(text: str) -> Model:
    try:
        # Floats stay text, so that a bound or a default keeps every digit that was typed.
        definition = tomllib.loads(text.translate(_WORD_PROCESSOR), parse_float=lambda s: s.replace("_", ""))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'This is not valid TOML: {error}. Write lines such as field = "m - x", '
            "with formulas in quotes and decimals with a point."
        ) from None
    return from_dict(definition)


def _formula_text(key: str, value: Any) -> str:
    if value is None:
        raise InputError(f"The model has no {key}. It needs: {', '.join(_REQUIRED)}.")
    if isinstance(value, str):
        return " ".join(value.split())
    if isinstance(value, float) and abs(value) == float("inf"):
        return str(value)
    try:
        return as_text(exact(value, key))
    except InputError:
        raise InputError(f"{key} must be a formula in quotes or a number, not {quoted(value)}.") from None


@lru_cache(maxsize=4096)
def _check(model: Model, values: tuple[Fraction, ...]) -> None:
    named = dict(zip(model.parameters, values, strict=True))
    try:
        check_values(model.symbolic, named)
    except InputError as error:
        where = ", ".join(f"{name} = {as_text(Fraction(value))}" for name, value in named.items())
        raise InputError(f"With {where}: {error}" if where else str(error)) from None
