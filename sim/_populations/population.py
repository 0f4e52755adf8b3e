"""A population ready to run, and what is measured on it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dmft._core.errors import InputError
from dmft._model.schema import COUPLING_NAMES
from sim._kernels import Vector, system
from sim._kernels.products import Matrix, add_whole_product
from sim._kernels.relaxation import CouplingMoments
from sim._kernels.system import EquationsOfMotion, QuenchedDisorder
from sim._populations.compiled import CompiledModel
from sim._populations.draws import BIAS, START, VARIED, stream
from sim._populations.matrix import lay_out
from sim._reading import Start

ORDER_PARAMETERS = ("m", "q", "phi", "phi0", "phi1", "variance")
VARIED_PREFIX = "varied_"  # of a varied parameter's name in a Dataset

# Growth by this factor past every scale of the problem counts as unbounded.
_RUNAWAY = 1e9
_LARGEST_START = 1e100


@dataclass(frozen=True)
class FinitePopulation:
    """Everything that decides a trajectory."""

    compiled: CompiledModel
    z: Vector | sparse.csr_array
    matrix: Matrix
    moments: CouplingMoments
    disorder: QuenchedDisorder
    start: Vector

    @property
    def equations(self) -> EquationsOfMotion:
        """The model, as the kernels take it."""
        return self.compiled.equations

    @property
    def varied(self) -> dict[str, Vector]:
        """Everyone's own parameters."""
        return dict(zip(self.compiled.varied, self.disorder.varied, strict=True))

    def evaluate(self, what: int, x: Vector, inputs: Vector | None = None) -> Vector:
        """Return one of the model's formulas for everyone. By default the input is the bias alone."""
        rows = x.reshape(-1, self.start.size)
        is_table = what == system.LINEARISED
        out = np.empty((1, system.LINEARISED_ROWS * x.size) if is_table else rows.shape)
        inputs = self.disorder.bias if inputs is None else inputs
        system.set_rows(self.equations, self.disorder.varied, what, rows, x.sum() / x.size, inputs, out)
        return out.reshape((-1, x.size) if is_table else x.shape)

    def inputs_at(self, x: Vector) -> Vector:
        """Return everyone's input."""
        outputs = self.evaluate(system.OUTPUT, x)
        inputs = self.disorder.bias.copy()
        add_whole_product(self.matrix, outputs, inputs)
        return inputs

    def pinned(self) -> NDArray[np.bool_]:
        """Tell who starts at a bound at which nothing moves them."""
        at_lower, at_upper = self.start == self.equations.lower, self.start == self.equations.upper
        held = at_lower & self.compiled.holds[0] | at_upper & self.compiled.holds[1]
        if (others := (at_lower | at_upper) & ~held).any():
            held |= others & (self.evaluate(system.RATE, self.start, self.inputs_at(self.start)) == 0)
        return held


@dataclass(frozen=True)
class Scales:
    """Sizes that are typical of a population at its start. Past `ceiling`, x counts as unbounded."""

    length: float
    stiffness: float
    gain: float
    ceiling: float


def prepare(
    z: Vector | sparse.csr_array, compiled: CompiledModel, start: Start, seed: int
) -> FinitePopulation:
    """Draw the start and the individuals, and lay out the couplings for the kernels."""
    check_start(start, compiled.equations)
    n = z.shape[0]
    bias: Any = compiled.spread * stream(seed, BIAS).standard_normal(n) if compiled.spread else np.zeros(n)
    varied = [each.draw(n, stream(seed, VARIED, row)) for row, each in enumerate(compiled.varied.values())]
    disorder = QuenchedDisorder(bias, np.reshape(varied, (len(varied), n)))
    return FinitePopulation(
        compiled, z, *lay_out(z), disorder, _draw_start(start, n, compiled.equations, seed)
    )


def scales_of(population: FinitePopulation) -> Scales:
    """Measure the start, or raise `InputError` if the model has no value there."""
    x, lower, upper = population.start, population.equations.lower, population.equations.upper
    table, free = population.evaluate(system.LINEARISED, x), (lower < x) & (x < upper)
    if not np.isfinite(table[system.FORCE, free]).all():  # it may have one with everyone's real input
        table = population.evaluate(system.LINEARISED, x, population.inputs_at(x))
    if not np.isfinite(table[system.FORCE, free]).all():
        raise InputError(f"The model's rate has no value at the start, where m = {x.mean():g}. Change x0.")
    force, stiffness, gain = np.where(np.isfinite(table[:3]), abs(table[:3]), 0.0).mean(axis=1).tolist()
    bounds = [bound for bound in (lower, upper) if math.isfinite(bound)]
    if len(bounds) == 2:
        return Scales(upper - lower, stiffness, gain, math.inf)
    length = abs(x.mean() - bounds[0]) if bounds else math.sqrt(np.mean(x * x)) or 1.0
    size = max(1.0, abs(x).max(), *map(abs, bounds), force / stiffness if stiffness else 0.0)
    return Scales(float(length), stiffness, gain, _RUNAWAY * float(size))


def check_start(start: Start, equations: EquationsOfMotion) -> None:
    """Raise `InputError` unless the start lies within the model's bounds."""
    if start is None:
        return
    positions = np.atleast_1d(start)
    inside = (
        (positions >= equations.lower) & (positions <= equations.upper) & (abs(positions) < _LARGEST_START)
    )
    if not inside.all():
        index = inside.argmin()
        which = f"Position {index + 1:,} of x0" if isinstance(start, np.ndarray) else "x0"
        raise InputError(
            f"{which} must be a finite number within the model's bounds, {equations.lower:g} to "
            f"{equations.upper:g}, not {positions[index]}."
        )


def describe_start(start: Start) -> Any:
    """Return the start as plain data, for the record."""
    return start.tolist() if isinstance(start, np.ndarray) else start


def _draw_start(start: Start, n: int, equations: EquationsOfMotion, seed: int) -> Vector:
    lower, upper = equations.lower, equations.upper
    if start is None and math.isinf(lower) and math.isinf(upper):
        start = (-1.0, 1.0)
    elif start is None:
        start = (upper - 1 if math.isinf(lower) else lower, lower + 1 if math.isinf(upper) else upper)
    if isinstance(start, tuple):
        return stream(seed, START).uniform(*start, n)
    return np.full(n, start, np.float64)


def order_parameters(
    population: FinitePopulation, x: Vector, at_lower: NDArray[np.bool_], at_upper: NDArray[np.bool_]
) -> dict[str, Vector]:
    """Measure the population along the last axis. A model's only bound counts towards `phi0`."""
    if math.isinf(population.equations.lower):
        at_lower, at_upper = at_upper, at_lower
    n, m = x.shape[-1], x.sum(axis=-1) / x.shape[-1]
    below, above = at_lower.sum(axis=-1), at_upper.sum(axis=-1)
    variance, outputs = x.var(axis=-1), population.evaluate(system.OUTPUT, x)
    return {
        "m": m,
        "q": np.square(outputs, out=outputs).sum(axis=-1) / n,
        "phi": (n - below - above) / n,
        "phi0": below / n,
        "phi1": above / n,
        "variance": variance,
    }


def measured_moments(population: FinitePopulation) -> dict[str, float]:
    """Return the statistics of the couplings themselves. With no spread, gamma is given as 0."""
    return {f"measured_{name}": getattr(population.moments, name) for name in COUPLING_NAMES}


def individual_data(
    n: int, bias: Vector | None, varied: dict[str, Vector], labels: tuple[str, ...] | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the variables and the coordinates of a Dataset that describe the individuals."""
    own = {VARIED_PREFIX + name: values for name, values in varied.items()}
    own = own if bias is None else {"bias": bias} | own
    coordinates = {"individual": np.arange(n)} | ({"label": ("individual", list(labels))} if labels else {})
    return {name: ("individual", values) for name, values in own.items()}, coordinates
