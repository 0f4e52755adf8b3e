"""How hard the quadrature in float64 tries. A search looks around roughly, and refines only what it keeps."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class QuadratureSettings:
    """The settings of the rules in `quadrature`."""

    #: The aim for a panel's last coefficients, relative to the average of the absolute value.
    #: The integral is far better.
    tolerance: float
    #: An integrand that is all rounding has no relative accuracy. So much of the largest, or of 1, is 0.
    floor: float
    #: When the panels stop improving, the errors may add up to this many times the aim. Beyond, it is NaN.
    lenience: float
    #: The standard deviations that are always covered.
    bulk: float
    #: Of the polynomial on a panel, the panels that the bulk starts with, and how often one may be halved.
    order: int
    panels: int
    halvings: int
    #: A point with this many panels left to halve gives up.
    most_panels: int
    #: Of the first trapezoidal rule, and of the last.
    steps: int
    most_steps: int
    #: For so few points, more nodes cost less than another round does.
    few_points: int
    #: The places at which a function is looked at for changes of sign.
    samples: int
    #: After a relative step this small, Newton's method has left an error of about its square.
    last_step: float


FULL = QuadratureSettings(
    tolerance=5e-12,
    floor=1e-15,
    lenience=50,
    bulk=8.6,
    order=32,
    panels=4,
    halvings=60,
    most_panels=48,
    steps=64,
    most_steps=512,
    few_points=4,
    samples=97,
    last_step=5e-8,
)
ROUGH = QuadratureSettings(
    tolerance=2e-3,
    floor=1e-6,
    lenience=1e3,
    bulk=5.5,
    order=12,
    panels=3,
    halvings=4,
    most_panels=6,
    steps=20,
    most_steps=80,
    few_points=0,
    samples=25,
    last_step=3e-4,
)
quadrature_settings = ContextVar("quadrature_settings", default=FULL)


@contextmanager
def roughly() -> Iterator[None]:
    """Average to about four digits, with a tenth of the nodes or fewer in each variable."""
    with with_settings(ROUGH):
        yield


@contextmanager
def with_settings(chosen: QuadratureSettings) -> Iterator[None]:
    """Average with these settings, whatever the caller's are."""
    token = quadrature_settings.set(chosen)
    try:
        yield
    finally:
        quadrature_settings.reset(token)
