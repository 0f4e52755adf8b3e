"""The named parameters that a model declares: those of its couplings, and then its own."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeVar

from sympy import Symbol

Value = TypeVar("Value")


@dataclass(frozen=True)
class Declaration:
    """A parameter, and the values that it can take.

    Attributes
    ----------
    symbol
        What stands for it in formulas.
    default
        Its value if it is left out. Without one it must be given.
    meaning
        What it is, for the message that refuses a value outside `low` and `high`.
    low, high
        The least and the largest value, or None if there is no such limit.
    is_singular_at_low
        Whether the theory breaks down at `low`, which only a finite population can then take.
    axis
        Its range in a diagram for which it is left out.
    """

    symbol: Symbol
    default: Fraction | None = None
    meaning: str = ""
    low: int | None = None
    high: int | None = None
    is_singular_at_low: bool = False
    axis: tuple[int, int] | None = None

    @property
    def name(self) -> str:
        """What users, Datasets and files call it."""
        return str(self.symbol.name)


#: The couplings z_ij have the mean μ/N and the variance σ²/N, and their correlation with z_ji is Γ.
COUPLINGS = (
    Declaration(Symbol("mu", real=True), axis=(-1, 1)),
    Declaration(Symbol("sigma", positive=True), meaning="a standard deviation", low=0, axis=(0, 2)),
    Declaration(
        Symbol("gamma", real=True),
        meaning="a correlation",
        low=-1,
        high=1,
        is_singular_at_low=True,
        axis=(0, 1),
    ),
)
COUPLING_NAMES = tuple(each.name for each in COUPLINGS)


class Schema:
    """A model's parameters. Users name them, and solvers hold their values in this order."""

    def __init__(self, defaults: Mapping[str, Fraction], used: Collection[Symbol] | None = None) -> None:
        """Take the own parameters. One of the couplings' that is not `used` is 0 if it is left out."""
        couplings = (
            each if used is None or each.symbol in used else replace(each, default=Fraction(0), axis=None)
            for each in COUPLINGS
        )
        own = (Declaration(Symbol(name, real=True), default) for name, default in defaults.items())
        self._declarations = (*couplings, *own)

    def __iter__(self) -> Iterator[Declaration]:
        return iter(self._declarations)

    def __getitem__(self, position: int) -> Declaration:
        return self._declarations[position]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names, in order."""
        return tuple(each.name for each in self)

    def is_own(self, position: int) -> bool:
        """Return whether a parameter is the model's own, of which nothing tells the scale or the limits."""
        return self[position].name not in COUPLING_NAMES

    def named(self, point: Iterable[Value]) -> dict[str, Value]:
        """Return the values of all parameters by name."""
        return dict(zip(self.names, point, strict=True))

    def own(self, point: Iterable[Value]) -> dict[str, Value]:
        """Return the model's own among the values of all parameters."""
        return own_values(self.named(point))


def own_values(values: Mapping[str, Value]) -> dict[str, Value]:
    """Return the values that are not those of the couplings."""
    return {name: value for name, value in values.items() if name not in COUPLING_NAMES}


def as_arguments(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return all parameters as the public functions take them: the model's own go under `parameters`."""
    return {name: values[name] for name in COUPLING_NAMES} | {"parameters": own_values(values)}
