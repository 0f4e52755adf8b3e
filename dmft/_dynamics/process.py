"""The derived effective process at one point in parameter space, as numbers and array functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.special import ndtri

from dmft._core.errors import InputError
from dmft._dynamics.interval import Array, Interval
from dmft._model.distributions import Distribution
from dmft._model.identities import vanishes
from dmft._model.model import Model, specialised
from dmft._model.schema import own_values
from dmft._symbolic.functions import Formulas, function
from dmft._symbolic.program import Program
from dmft._theories.process import effective_process

Quantiles = Callable[[Array], Array]

# Speeds that differ by less than this share differ only by rounding near the bounds.
_UNIFORM = 1e-10


class Traits(NamedTuple):
    """What individuals draw once: their varied parameters, and their degree over the mean one, κ."""

    varied: Sequence[Array]
    degree: Any

    def of(self, which: slice) -> "Traits":
        """Return those of some of the individuals."""
        degree = self.degree[which] if np.ndim(self.degree) else self.degree
        return Traits([each[which] for each in self.varied], degree)


@dataclass(frozen=True)
class NumericProcess:
    """dx/dt = mobility(x) force(x, M, input), with input = κ mean ⟨κ o⟩ + κ memory ∫ G o + √κ η + h.

    Here o is the output, η has covariance `noise` ⟨κ o o⟩, G is ⟨κ δo/δinput⟩, and the quenched field h has
    the standard deviation `bias`. The functions take x and M as offsets from the interval's origin.

    Attributes
    ----------
    slopes
        The derivatives of the force in x and in the input, and that of the output.
    mirrored
        Whether reflecting x about the origin is proved to map paths to paths.
    additive, linear, jumps
        Whether the slopes are free of the input, and of x, and whether the force or the output is
        discontinuous.
    """

    interval: Interval
    mean: float
    memory: float
    noise: float
    bias: float
    varied: Sequence[Quantiles]
    degree: Quantiles | None
    formula: Callable[[Array], Any]
    output: Callable[[Array], Array]
    force: Callable[[Array, Any, Any, Sequence[Array]], Any]
    slopes: Callable[[Array, Any, Any, Sequence[Array]], Sequence[Any]]
    mirrored: bool
    additive: bool
    linear: bool
    jumps: bool

    @property
    def trait_count(self) -> int:
        """The number of uniform numbers that an individual's traits take."""
        return len(self.varied) + bool(self.degree)

    def traits(self, levels: Array) -> Traits:
        """Return the traits at these quantiles (trait, individual)."""
        varied = [quantiles(level) for quantiles, level in zip(self.varied, levels, strict=False)]
        return Traits(varied, self.degree(levels[-1]) if self.degree else 1.0)

    def speed(self, y: Array) -> Array | float:
        """Return dy/dt for a force of 1. Simple zeros of the mobility keep it finite at the bounds."""
        return self._uniform_speed or self._varying_speed(y)

    def mobility(self, y: Array) -> Array:
        """Return the mobility, to full relative precision near a bound too."""
        return np.broadcast_to(self.speed(y) * self.interval.dx_dy(y), y.shape)

    @cached_property
    def _uniform_speed(self) -> float | None:
        y = np.linspace(-8, 8 if self.interval.closed else 30, 153)
        speeds = np.broadcast_to(self._varying_speed(y), y.shape)
        return float(np.median(speeds)) if np.allclose(speeds, speeds[0], rtol=_UNIFORM, atol=0) else None

    def _varying_speed(self, y: Array) -> Array:
        y = self.interval.clear_of_zeros(y)
        return self.formula(self.interval.offset(y) + self.interval.origin) / self.interval.dx_dy(y)


def process_at(model: Model, values: Mapping[str, Fraction]) -> NumericProcess:
    """Return the model's derived effective process at `values` of all its parameters."""
    own = own_values(values)
    model = specialised(model, own)
    parts, point = model.symbolic, tuple(np.array(list(values.values()), dtype=np.float64))
    lower, upper, origin, mean, memory, noise, bias = map(float, function(_constants, model, "array")(point))
    if not np.isfinite([origin, mean, memory, noise, bias]).all():
        raise InputError("The effective process overflows at these parameters. Choose smaller ones.")
    mobility, output, force, slopes = (
        function(build, model, "array") for build in (_mobility, _output, _force, _slopes)
    )
    numbers = {symbol: sympy.Rational(own[symbol.name]) for symbol in parts.parameters}
    holds, mirrored, additive, linear, jumps = _structure(model, tuple(numbers.items()))
    degree = parts.degree and parts.degree.at(numbers)
    return NumericProcess(
        Interval(lower, upper, origin, holds),
        mean=mean,
        memory=memory,
        noise=noise,
        bias=bias,
        varied=[_quantiles(each.at(numbers)) for each in parts.varied.values()],
        degree=_quantiles(degree, float(degree.mean)) if degree else None,
        formula=lambda x: mobility((x, *point))[0],
        output=lambda x: output((x, *point))[0],
        force=lambda x, M, input, varied: force((x, M, input, *varied, *point))[0],
        slopes=lambda x, M, input, varied: slopes((x, M, input, *varied, *point)),
        mirrored=mirrored,
        additive=additive,
        linear=linear,
        jumps=jumps,
    )


def _quantiles(distribution: Distribution, unit: float = 1.0) -> Quantiles:
    numbers = np.array(distribution.arguments, dtype=np.float64)
    kinds: dict[str, Quantiles] = {
        "uniform": lambda level: numbers[0] + level * (numbers[1] - numbers[0]),
        "normal": lambda level: numbers[0] + numbers[1] * ndtri(level),
        "lognormal": lambda level: np.exp(numbers[0] + numbers[1] * ndtri(level)),
        "choice": lambda level: np.sort(numbers)[(level * len(numbers)).astype(np.intp)],
    }
    return lambda level: kinds[distribution.kind](level) / unit


@lru_cache(maxsize=256)
def _structure(model: Model, numbers: tuple[Any, ...]) -> tuple[tuple[bool, bool], bool, bool, bool, bool]:
    """Return which bounds hold, and whether it is `mirrored`, `additive`, `linear` and `jumps`."""
    parts = model.symbolic

    def mobility_at(place: sympy.Expr) -> sympy.Expr:
        return parts.mobility.xreplace({parts.x: place}).xreplace(dict(numbers))

    lower, upper = (not end.is_infinite and vanishes(mobility_at(end)) for end in (parts.lower, parts.upper))
    slopes = sympy.Tuple(*map(parts.force.diff, (parts.x, parts.input)), parts.output.diff(parts.x))
    additive, linear = not slopes.has(parts.input), not slopes.has(parts.x)
    steps = sympy.Tuple(parts.force, parts.output).atoms(sympy.sign, sympy.Heaviside)
    jumps = any(each.has(parts.x, parts.input) for each in steps)
    return (lower, upper), parts.mirrored, additive, linear, jumps


def _formulas(model: Model, program: Program, variables: list[Any], outputs: list[sympy.Expr]) -> Formulas:
    return Formulas(program, [*variables, *(each.symbol for each in model.schema)], outputs)


def _from_origin(model: Model, formula: sympy.Expr) -> sympy.Expr:
    parts = model.symbolic
    return formula.xreplace({each: each + (parts.centre or 0) for each in (parts.x, parts.m)})


def _mobility(model: Model) -> Formulas:
    return _formulas(model, Program(), [model.symbolic.x], [model.symbolic.mobility])


def _output(model: Model) -> Formulas:
    return _formulas(model, Program(), [model.symbolic.x], [_from_origin(model, model.symbolic.output)])


def _force(model: Model) -> Formulas:
    parts = model.symbolic
    variables = [parts.x, parts.m, parts.input, *parts.varied]
    return _formulas(model, Program(), variables, [_from_origin(model, parts.force)])


def _slopes(model: Model) -> Formulas:
    parts, program = model.symbolic, Program()
    force, output = (_from_origin(model, each) for each in (parts.force, parts.output))
    slopes = [program.diff(*pair) for pair in ((force, parts.x), (force, parts.input), (output, parts.x))]
    return _formulas(model, program, [parts.x, parts.m, parts.input, *parts.varied], slopes)


def _constants(model: Model) -> Formulas:
    parts, process = model.symbolic, effective_process(model)
    couplings = [each / process.kappa for each in (process.mean, process.memory, process.noise)]
    return _formulas(
        model, Program(), [], [parts.lower, parts.upper, parts.centre or 0, *couplings, process.bias]
    )
