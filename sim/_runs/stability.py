"""Whether the real dynamics leave a stationary state: the spectrum of their Jacobian, mobility included.

Only the positions inside the bounds count, and the auxiliary variables. All their eigenvalues would take time
n³, and the rightmost is slow to single out, since slow individuals crowd the spectrum at zero. But to exclude
a growing mode takes few products. Arnoldi's iteration from a random unit vector b makes polynomials q with
|q(J) b| = 1. A mode with the eigenvalue λ and the left eigenvector u thus has |u·b| ≤ 1/|q(λ)|, while u·b is
normal with the variance 1/n. So no mode lies where |q| is far above √n.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from sim._kernels import Vector, arnoldi, system
from sim._kernels.pool import new_pool
from sim._kernels.system import Configuration
from sim._limits import require_memory
from sim._populations.matrix import product_cost
from sim._populations.population import FinitePopulation
from sim._runs.linearisation import MOST_DENSE, ForceJacobian
from sim._threads import Stopped, in_pool, one_blas_thread, threads_for

Spectrum = NDArray[np.complex128]

# The chance that b has too little of a growing mode to show it. For an oscillation, it is about the square.
_CHANCE, _SEED = 1e-4, 7_265_303
# The basis holds up to this many numbers, within these limits on its vectors.
_BASIS_ENTRIES, _FEWEST_STEPS, _MOST_STEPS = 20_000_000, 100, 1000
_STEPS_PER_LOOK = 1.25
# Growth counts from this share of the fastest rate on: by products in float32, and by dense algebra.
_PLAIN_GROWTH, _LEAST_GROWTH = 1e-5, 1e-12
# A Ritz value is an eigenvalue once its residual is this share of its real part.
_CONVERGED = 1e-4
# Nobody's gain or output is scaled as if it were less than this share of the mean.
_LEAST_SHARE = 0.05
# Directions within this angle are the same. A departure from the constraints is given this rate of decay,
# which is so strong that its mixing with other modes does not hide their dissipation.
_PARALLEL, _STRONG_DECAY = 1e-10, 10.0


class StabilityTest(NamedTuple):
    """The eigenvalue of a `growing` mode, if one was found. Modes with |λ| below `untested` could hide."""

    growing: complex | None = None
    untested: float = 0.0


def stability_of(population: FinitePopulation, point: Configuration, signals: Vector) -> StabilityTest:
    """Test a stationary state."""
    linear, mobilities = _linearised(population, point)
    if linear.owners.size <= len(linear.gradients):  # nothing is free to move
        return StabilityTest()
    if not (linear.is_finite and np.isfinite(mobilities).all()):
        return StabilityTest(untested=math.inf)
    stiffness = _sizes(linear.diagonal, 0.0)
    forces, speeds = _balanced(linear.times(1 / stiffness), population.moments.sigma), mobilities * stiffness
    if (speeds > 0).all() and _dissipates(population, forces, signals):
        return StabilityTest()
    with one_blas_thread():
        found = _by_iteration(population, forces, speeds, signals)
        if not found.untested or linear.owners.size > MOST_DENSE:
            return found
        spectrum = forces.times(speeds).eigenvalues()
    leading = complex(spectrum[spectrum.real.argmax()])
    return StabilityTest(leading if leading.real > _LEAST_GROWTH * abs(spectrum).max() else None)


def spectrum_of(population: FinitePopulation, point: Configuration) -> Spectrum:
    """Return all the eigenvalues, by dense algebra."""
    linear, mobilities = _linearised(population, point)
    return linear.times(mobilities).eigenvalues()


def _linearised(population: FinitePopulation, point: Configuration) -> tuple[ForceJacobian, Vector]:
    """Return the Jacobian in all the variables that can move, and the mobility of each."""
    linear = ForceJacobian.at(population, point, in_full=bool(population.compiled.auxiliary))
    mobilities = population.evaluate(system.MOBILITY, point)[0, linear.owners]
    return linear, np.where(linear.kinds == 0, mobilities, 1.0)


def _balanced(linear: ForceJacobian, sigma: float) -> ForceJacobian:
    """Scale each variable so that it pulls as strongly as it is pulled. No unit is then left."""
    if (count := len(linear.own)) == 1:
        lengths = np.sqrt(_sizes(linear.gains, _LEAST_SHARE) / _sizes(linear.slopes, _LEAST_SHARE))
        return linear.in_units(lengths)
    # The typical pulls between the kinds of variable, and in the last row and column to and from the others.
    pulls = np.zeros((count + 1, count + 1))
    for kind in np.unique(linear.kinds):
        chosen = linear.kinds == kind
        pulls[kind] = abs(np.vstack([linear.own, linear.gains])[:, chosen]).mean(axis=1)
        pulls[count, kind] = sigma * abs(linear.slopes[chosen]).mean()
    np.fill_diagonal(pulls, 0.0)
    _, (lengths, _) = linalg.matrix_balance(pulls, permute=False, separate=True)
    return linear.in_units(lengths[linear.kinds])


def _sizes(values: Vector, least_share: float) -> Vector:
    """Return positive numbers like the absolute values."""
    mean = abs(values).mean() or 1.0
    sizes = np.maximum(abs(values), least_share * mean)
    return np.where(sizes > 0, sizes, mean)


def _dissipates(population: FinitePopulation, forces: ForceJacobian, signals: Vector) -> bool:
    """Tell whether the symmetric part is negative definite. Then Σ δx²/speed falls, whatever the speeds.

    The multipliers must do no work, which is so if they push along the gradients of the constraints.
    """
    if len(forces.own) > 1 or not (forces.own < 0).all():
        return False
    if forces.gradients.size:
        angles = linalg.subspace_angles(forces.gradients.T, forces.steering.T)
        if angles.size < len(forces.gradients) or angles.max() > _PARALLEL:
            return False
    iteration = _Iteration(population, forces.constrained(_STRONG_DECAY).operator(), signals, symmetric=True)
    iteration.extend(iteration.most_steps, iteration.enough)
    # While q(0) stays positive the roots of q are negative, so that q only rises to the right of 0.
    return bool(iteration.krylov.values[iteration.steps] >= iteration.enough)


def _by_iteration(
    population: FinitePopulation, forces: ForceJacobian, speeds: Vector, signals: Vector
) -> StabilityTest:
    """Iterate until a mode is seen to grow, or |q| is large on the whole right half-plane."""
    fastest = float(abs(speeds).max()) or 1.0
    operator = forces.times(speeds / fastest).constrained(1.0).operator()
    iteration = _Iteration(population, operator, signals, symmetric=False)
    iteration.extend(iteration.most_steps, iteration.enough)
    while True:
        hessenberg = iteration.krylov.recurrence[: iteration.steps, : iteration.steps + 1].T
        roots = np.linalg.eigvals(hessenberg[:-1]).astype(complex)
        if roots.real.max() > _PLAIN_GROWTH and (growing := _growing(hessenberg)):
            return StabilityTest(fastest * growing)
        untested = _reach_of_doubt(roots, hessenberg.diagonal(-1), iteration.enough)
        if not untested or iteration.steps == iteration.most_steps or not hessenberg[-1, -1]:
            return StabilityTest(untested=fastest * untested)
        iteration.extend(math.ceil(_STEPS_PER_LOOK * iteration.steps), math.inf)


def _growing(hessenberg: Vector) -> complex | None:
    """Return the rightmost Ritz value that has converged and plainly grows."""
    roots, vectors = np.linalg.eig(hessenberg[:-1])
    is_sure = (roots.real > _PLAIN_GROWTH) & (abs(hessenberg[-1, -1] * vectors[-1]) < _CONVERGED * roots.real)
    return max(map(complex, roots[is_sure]), key=lambda root: root.real, default=None)


def _reach_of_doubt(roots: Spectrum, lengths: Vector, enough: float) -> float:
    """Return a radius beyond which |q| is large enough on the right, where q = Π (λ - root)/length.

    Where q has no root, |q| is least on the edge. Each stretch of the axis gets a lower bound, which also
    holds on the arc through its lower end.
    """
    edges = np.unique(np.concatenate([[0, math.inf], abs(roots.imag), abs(roots)]))[:, None]
    beside = np.maximum(np.maximum(edges[:-1] - roots.imag, roots.imag - edges[1:]), 0)
    distances = np.where(roots.real < 0, np.hypot(roots.real, beside), np.maximum(edges[:-1] - abs(roots), 0))
    with np.errstate(all="ignore"):
        least = np.log(distances).sum(axis=1) - np.log(lengths).sum()
    return float(edges[1:][~(least >= math.log(enough))].max(initial=0))


class _Iteration:
    """Arnoldi's iteration on one operator, from the random vector."""

    def __init__(
        self, population: FinitePopulation, operator: arnoldi.Operator, signals: Vector, *, symmetric: bool
    ) -> None:
        matrix, n, size = population.matrix, population.start.size, operator.owners.size
        self.steps, self.enough = 0, math.sqrt(size) / _CHANCE
        self.most_steps = most = min(size, max(_BASIS_ENTRIES // size, _FEWEST_STEPS), _MOST_STEPS)
        packed = size * size // 2 + 1 if symmetric and matrix.dense.size else 0
        require_memory(8 * most * size + 4 * packed, f"The test of stability of {size:,} individuals")
        self.krylov = arnoldi.Krylov(
            np.empty((most + 1, size)), np.zeros((most, most + 1)), np.ones(most + 1)
        )
        start = np.random.default_rng(_SEED).standard_normal(size)
        self.krylov.basis[0] = start / math.sqrt(np.square(start).sum())
        singles = (np.empty(shape, np.float32) for shape in (packed, size, (len(matrix.pulls), size)))
        self._products = arnoldi.KrylovProducts(matrix, operator, np.zeros(n), np.empty(n), *singles)
        self._signals, self._symmetric = signals, int(symmetric)

    def extend(self, steps: int, enough: float) -> None:
        """Go on to this number of steps, or until |q(0)| is `enough`."""
        products, span = self._products, (self.steps, min(steps, self.most_steps))
        pool = new_pool(
            products.sent.size, threads_for(product_cost(products.matrix)), arnoldi.work, products
        )
        settings = span, enough, self._symmetric, self._signals
        self.steps = in_pool(pool, arnoldi.extend, products, self.krylov, *settings)
        if self._signals[system.STOP]:
            raise Stopped
