"""The result of a proof."""

from __future__ import annotations

import html
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dmft._certificates import checking, decimals, wording
from dmft._certificates.record import CertificateRecord
from dmft._core.edge import public
from dmft._numerics.balls import BITS_PER_DIGIT, ball, precision

if TYPE_CHECKING:
    import xarray as xr


class Certificate(CertificateRecord):
    """A proved statement about the mean-field equations, with all that it takes to prove it again.

    Attributes
    ----------
    boundary
        The boundary or the special point, or None for a fixed point.
    model, parameters
        The model, and all parameters as they were asked for: a `Fraction`, or a range of two.
    family
        The kind of solution, such as "general", "symmetric", "consensus" or "divergent".
    decimals
        The bounds `(low, high)` on the free parameters and the order parameters, as text rounded outward.
        Where those do not fix the solution, other averages such as "<o>" are among them.
    inequalities
        What else is proved of the solution, such as "margin > 0" and "phi < 1/2".
    phase
        For a stable fixed point, the phase that its inequalities prove. Else None.
    ends
        For a stretch of a curve, the certificates of its two ends.
    digits, bits
        The digits that were asked for, and the working precision that the proof took.
    """

    ends: tuple[Certificate, ...]

    @property
    def bounds(self) -> dict[str, tuple[Any, Any]]:
        """`(low, high)` as `mpmath.mpf`, for every parameter and every order parameter that is finite.

        For a stretch of a curve, they are the extent of its boxes in the parameters.
        """
        with precision(math.ceil((self.digits + 20) * BITS_PER_DIGIT)):
            held = {name: decimals.outward(ball(x), self.digits + 2) for name, x in self._held.items()}
        known = held | dict(self.decimals)
        return {name: decimals.as_mpf(known[name]) for name in {**self.parameters, **known}}

    @property
    def boxes(self) -> list[dict[str, tuple[float, float]]]:
        """For a stretch of a curve, its boxes in order, each as `(low, high)` of the two free parameters."""
        if self._chain is None:
            return []
        # A ball's radius is rounded up to 30 bits, so the box that was proved is a shade wider.
        centres, radii = self._chain.centres[:, -2:], self._chain.radii[:, -2:] * (1 + 2**-20)
        lows, highs = np.nextafter(centres - radii, -np.inf), np.nextafter(centres + radii, np.inf)
        return [
            dict(zip(self._ranges, zip(low, high, strict=True), strict=True))
            for low, high in zip(lows.tolist(), highs.tolist(), strict=True)
        ]

    @property
    def statement(self) -> str:
        """What is proved, in words."""
        return wording.statement(self)

    @property
    def caveats(self) -> list[str]:
        """What one might take to be proved, and is not."""
        return wording.caveats(self)

    @public
    def check(self) -> None:
        """Prove the statement again, from this certificate alone and with no search.

        Raises
        ------
        ConvergenceError
            If the proof fails. The message says at which step.
        """
        checking.check(self)

    def to_datasets(self) -> list[xr.Dataset]:
        """Return the certificate as `dmft.save` stores it."""
        from dmft._certificates.storage import to_datasets

        return to_datasets(self)

    @classmethod
    def from_datasets(cls, datasets: list[xr.Dataset]) -> Certificate:
        """Undo `to_datasets`. The result is a claim until `check` has passed."""
        from dmft._certificates.storage import from_datasets

        return from_datasets(cls, datasets)

    def __str__(self) -> str:
        return wording.in_full(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    def __repr__(self) -> str:
        shown: dict[str, Any] = {"boundary": self.boundary, "phase": self.phase}
        shown |= {name: self.decimals[name] for name in (*self.parameters, "m") if name in self.decimals}
        fields = "".join(f"{name}={value!r}, " for name, value in shown.items() if value is not None)
        return f"Certificate({fields}model={self.model.name!r})"
