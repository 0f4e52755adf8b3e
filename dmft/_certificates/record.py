"""What a certificate holds. Proving it, saving it and putting it in words all start from here."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from dmft._certificates.decimals import Decimals
from dmft._model.model import Model
from dmft._model.schema import own_values
from dmft._theories.base import Theory
from dmft._theories.registry import theory_of

#: These bound the time that checking a file can take.
MOST_BITS, MOST_BOXES = 2**17, 10_000


@dataclass(frozen=True, eq=False)
class Chain:
    """Boxes along a curve, a row for each, in the family's unknowns and then the two free parameters.

    In each box the curve is a function of the variable in `drivers`. `joints` are near points that
    neighbours share. `towards` names the ends of the traced curve, and is no part of the proof.
    """

    centres: NDArray[np.float64]
    radii: NDArray[np.float64]
    drivers: NDArray[np.int64]
    joints: NDArray[np.float64]
    towards: tuple[str, str]


@dataclass(frozen=True, eq=False, repr=False)
class CertificateRecord:
    """The fields of a `Certificate`, which describes them."""

    boundary: str | None
    model: Model
    parameters: Mapping[str, Fraction | tuple[Fraction, Fraction]]
    family: str
    digits: int
    bits: int
    decimals: Mapping[str, Decimals]
    inequalities: tuple[str, ...] = ()
    phase: str | None = None
    ends: tuple["CertificateRecord", ...] = ()
    _chain: Chain | None = field(default=None, kw_only=True)

    @property
    def _held(self) -> dict[str, Fraction]:
        return {name: value for name, value in self.parameters.items() if isinstance(value, Fraction)}

    @property
    def _ranges(self) -> dict[str, tuple[Fraction, Fraction]]:
        return {name: value for name, value in self.parameters.items() if isinstance(value, tuple)}

    @property
    def _theory(self) -> Theory:
        return theory_of(self.model, own_values(self._held))
