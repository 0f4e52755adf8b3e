"""The equations of motion near one configuration."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from sim._kernels import Vector, arnoldi, system
from sim._kernels.products import Indices
from sim._kernels.system import Configuration
from sim._limits import require_memory
from sim._populations.population import FinitePopulation

#: The most variables for which `settle` turns to dense linear algebra.
MOST_DENSE = 4000


class ForceJacobian(NamedTuple):
    """How the forces change with the positions of those inside the bounds, and with auxiliary variables.

    J_ab = gain_a z[owner_a, owner_b] slope_b + Σ_k drift_ka weight_kb, where k runs over the means, plus
    `own` between the variables of one individual. Multipliers add to the forces along `steering`, and keep
    each of the `gradients` at right angles to the motion.
    """

    z: Vector | sparse.csr_array
    kinds: Indices  # 0 for a position, and from 1 on for the auxiliary variables
    owners: Indices
    gains: Vector
    slopes: Vector
    drift: Vector
    weights: Vector
    own: Vector  # by kind: the derivative in the owner's variable of that kind, which is at `partners`
    partners: Indices
    steering: Vector
    gradients: Vector

    @classmethod
    def at(
        cls,
        population: FinitePopulation,
        point: Configuration,
        inside: NDArray[np.bool_] | None = None,
        *,
        in_full: bool = False,
    ) -> Self:
        """Linearise about `point`. The auxiliary variables follow at once, unless it is done `in_full`."""
        x, (lower, upper), (*_, means, multipliers) = point.x, population.bounds, population.equations
        exists = ((lower < x) & (x < upper) if inside is None else inside)[None]
        if in_full:
            exists = np.vstack([exists, population.has_auxiliary])
        table = population.evaluate(system.LINEARISED_IN_FULL if in_full else system.LINEARISED, point)
        kinds, owners = (np.ascontiguousarray(each) for each in exists.nonzero())
        rows = np.ascontiguousarray(table.reshape(len(exists), -1, x.size)[kinds, :, owners].T)
        first_multiplier = system.DRIFT + 1 + means
        first_weight = first_multiplier + multipliers
        own = np.concatenate([-rows[None, system.STIFFNESS], rows[first_weight + means :]])
        has_partner, places = (
            exists.take(owners, 1),
            exists.cumsum().reshape(exists.shape).take(owners, 1) - 1,
        )
        is_position = kinds[None] == 0
        gradients = np.empty((0, owners.size))
        if multipliers:
            gradients = np.where(
                is_position, population.evaluate(system.GRADIENTS, point).take(owners, 1), 0.0
            )
        return cls(
            population.z,
            kinds,
            owners,
            rows[system.GAIN],
            rows[system.OUTPUT_SLOPE],
            rows[system.DRIFT : first_multiplier],
            np.concatenate([is_position / x.size, rows[first_weight : first_weight + means]]),
            np.where(has_partner, own, 0.0),
            np.where(has_partner, places, np.arange(owners.size)),
            rows[first_multiplier:first_weight],
            gradients,
        )

    @property
    def diagonal(self) -> Vector:
        """The derivative of each force in its own variable, but for the means."""
        return self.own[self.kinds, np.arange(self.kinds.size)]

    @property
    def is_finite(self) -> bool:
        """Whether every derivative has a value."""
        parts = self.gains, self.slopes, self.drift, self.weights, self.own, self.steering, self.gradients
        return all(np.isfinite(part).all() for part in parts)

    def operator(self) -> arnoldi.Operator:
        """Return J as the kernels take it."""
        unit = abs(self.slopes).max() or 1.0  # which keeps the products within the range of float32
        senders = np.unique(self.owners) if len(self.own) > 1 else self.owners
        scaled = self.gains * unit, self.slopes / unit
        return arnoldi.Operator(
            senders, self.owners, *scaled, self.drift, self.weights, self.own, self.partners
        )

    def times(self, factors: Vector) -> Self:
        """Return the Jacobian with each force multiplied by its factor."""
        rows = {name: getattr(self, name) * factors for name in ("gains", "drift", "own", "steering")}
        return self._replace(**rows)

    def in_units(self, lengths: Vector) -> Self:
        """Return the Jacobian with each variable measured in its length. The eigenvalues stay."""
        columns = {name: getattr(self, name) * lengths for name in ("slopes", "weights", "gradients")}
        return self._replace(**columns, own=self.own * lengths[self.partners]).times(1 / lengths)

    def constrained(self, decay: float) -> Self:
        """Let the multipliers keep the constraints. A departure from them gets the eigenvalue -`decay`."""
        if not self.gradients.size:
            return self
        changes = np.array([self._from_the_left(gradient) for gradient in self.gradients])
        responses = -np.linalg.pinv(self.gradients @ self.steering.T) @ (changes + decay * self.gradients)
        return self._replace(
            drift=np.vstack([self.drift, self.steering]), weights=np.vstack([self.weights, responses])
        )

    def jacobian(self) -> Vector:
        """Return J as an array."""
        owners, rows = self.owners, np.arange(self.owners.size)
        require_memory(4 * 8 * owners.size**2, f"The linear response of {owners.size:,} individuals")
        z = self.z
        jacobian = z[np.ix_(owners, owners)] if isinstance(z, np.ndarray) else z[owners][:, owners].toarray()
        jacobian *= self.gains[:, None]
        jacobian *= self.slopes
        jacobian[rows, self.partners] = 0.0  # the diagonal of z takes no part
        for own, partners in zip(self.own, self.partners, strict=True):
            jacobian[rows, partners] += own
        jacobian += self.drift.T @ self.weights
        return jacobian

    def bordered(self) -> Vector:
        """Return the Jacobian of the forces and the constraints, in the variables and the multipliers."""
        if not (count := len(self.gradients)):
            return self.jacobian()
        return np.block([[self.jacobian(), self.steering.T], [self.gradients, np.zeros((count, count))]])

    def eigenvalues(self) -> NDArray[np.complex128]:
        """Return those of the motions that keep the constraints."""
        jacobian = self.constrained(0.0).jacobian()
        if self.gradients.size:
            tangents = linalg.null_space(self.gradients)
            jacobian = tangents.T @ jacobian @ tangents
        return np.linalg.eigvals(jacobian).astype(complex)

    def margin(self) -> float:
        """Return the largest real part in the spectrum."""
        return float(self.eigenvalues().real.max(initial=-math.inf)) if self.is_finite else math.nan

    def inverse(self) -> Vector:
        """Return the response of each variable to a constant push on each, or raise `LinAlgError`."""
        size = self.owners.size
        return np.asarray(np.linalg.inv(-self.bordered())[:size, :size], np.float64)

    def responses(self) -> Vector:
        """Return the response o'(x_i) (-J⁻¹)_ii ∂F_i/∂input of everyone's output to their own input."""
        responses = np.zeros(self.z.shape[0])
        try:
            responses[self.owners] = self.inverse().diagonal() * self.slopes * self.gains
        except np.linalg.LinAlgError:
            responses[self.owners] = math.inf
        return responses

    def _from_the_left(self, vector: Vector) -> Vector:
        """Return ``vector @ J``."""
        pulled = np.bincount(self.owners, vector * self.gains, self.z.shape[0])
        pulling = self.z.T @ pulled - self.z.diagonal() * pulled
        local = np.bincount(self.partners.ravel(), (self.own * vector).ravel(), vector.size)
        return pulling[self.owners] * self.slopes + (self.drift @ vector) @ self.weights + local
