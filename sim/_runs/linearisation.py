"""The equations of motion near one configuration."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sim._kernels import Vector, system
from sim._limits import require_memory
from sim._populations.population import FinitePopulation

#: The most individuals for whom `settle` turns to dense linear algebra.
MOST_DENSE = 4000


class ForceJacobian(NamedTuple):
    """What the forces on those who are `inside` the bounds depend on."""

    z: Vector | sparse.csr_array
    inside: NDArray[np.intp]
    table: Vector  # the rows of `system.LINEARISED`, for everyone

    @classmethod
    def at(cls, population: FinitePopulation, x: Vector, inputs: Vector) -> Self:
        """Linearise about `x`."""
        inside = np.flatnonzero((population.equations.lower < x) & (x < population.equations.upper))
        return cls(population.z, inside, population.evaluate(system.LINEARISED, x, inputs))

    def jacobian(self) -> Vector:
        """Return J_ij = ∂F_i/∂x_j = (∂F_i/∂input) z_ij o'(x_j) + δ_ij ∂F_i/∂x + (∂F_i/∂m)/N."""
        inside, own = self.inside, self.table[:, self.inside]
        require_memory(4 * 8 * inside.size**2, f"The linear response of {inside.size:,} individuals")
        among = (
            self.z[np.ix_(inside, inside)] if isinstance(self.z, np.ndarray) else self.z[inside][:, inside]
        )
        jacobian = among if isinstance(among, np.ndarray) else among.toarray()
        jacobian *= own[system.GAIN, :, None]
        jacobian *= own[system.OUTPUT_SLOPE]
        np.fill_diagonal(jacobian, -own[system.STIFFNESS])
        jacobian += own[system.DRIFT, :, None] / self.z.shape[0]
        return jacobian

    def margin(self) -> float:
        """Return the largest real part in the Jacobian's spectrum."""
        jacobian = self.jacobian()
        if not np.isfinite(jacobian).all():
            return math.nan
        return float(np.linalg.eigvals(jacobian).real.max(initial=-math.inf))

    def response(self) -> float:
        """Return the susceptibility χ = Σ_i o'(x_i) (-J⁻¹)_ii (∂F_i/∂input)/N."""
        loops = self.table[system.OUTPUT_SLOPE, self.inside] * self.table[system.GAIN, self.inside]
        try:
            return float(np.linalg.inv(-self.jacobian()).diagonal() @ loops / self.z.shape[0])
        except np.linalg.LinAlgError:
            return math.inf
