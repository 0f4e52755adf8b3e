"""The clipped family by plain quadrature and a search of the whole plane.

    x* = clip(c + (force + width z)/v)      force = u(m) − kc + μ(m − c)
    width² = σ²q + s²                       v = k − Γσ²χ,  χ = φ/v

The unknowns are the force, ln width and ln v.
"""

import functools

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from tests.dmft.drawn.oracle import TIE, Oracle, State

NODES, WEIGHTS = np.polynomial.legendre.leggauss(48)
NO_WIDTH = 1e-30
"""Stands for the width 0 at σ = 0, so that it needs no equations of its own."""


def normal_nodes(low, high):
    """Return nodes and weights for the standard normal between two limits, to e^-36 of that mass."""
    reach = np.sqrt(np.clip(0, low, high) ** 2 + 72)
    low, high = np.clip(low, -reach, reach)[..., None], np.clip(high, -reach, reach)[..., None]
    z = low + (high - low) * (NODES + 1) / 2
    return z, (high - low) / 2 * WEIGHTS * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


class Clipped(Oracle):
    def __init__(self, case):
        super().__init__(case)
        self.centre = -float(case(case.keys["output"], x=0))
        m = np.float64(np.clip(0.37, self.lower + 0.01, self.upper - 0.01))
        self.slope = round(case(case.keys["field"], m=m, x=0) - case(case.keys["field"], m=m, x=1), 9)

    def force(self, offset):
        """Return the mean force on an individual at the centre, when m is this far from it."""
        # Extra digits, for a tilt of 1e-9 beside a centre of 1/2.
        centre = np.longdouble(self.centre)
        m = np.clip(centre + offset, self.lower, self.upper)
        with np.errstate(all="ignore"):
            return np.float64(self.case(self.case.keys["field"], m=m, x=centre) + self.mu * offset)

    @functools.cached_property
    def mirrored(self):
        if not abs(self.lower + self.upper - 2 * self.centre) < 1e-14:
            return False
        offsets = np.linspace(0, 0.999, 2000) * (self.upper - self.centre)
        return bool(np.abs(self.force(offsets) + self.force(-offsets)).max() < 1e-14)

    def averages(self, mean, width):
        """Return m − c, q, φ, φ0 and φ1 when x − c, before clipping, has this mean and width."""
        ends = self.lower - self.centre, self.upper - self.centre
        limits = [(end - mean) / width for end in ends]
        z, weights = normal_nodes(*limits)
        inside = mean[..., None] + width[..., None] * z
        shares = ndtr(limits[0]), ndtr(-limits[1])
        held = [(end, share) for end, share in zip(ends, shares, strict=True) if np.isfinite(end)]
        offset = (weights * inside).sum(-1) + sum(end * share for end, share in held)
        q = (weights * inside**2).sum(-1) + sum(end**2 * share for end, share in held)
        return offset, q, weights.sum(-1), held[0][1], shares[1] * (len(held) == 2)

    def width(self, q):
        return np.sqrt(self.sigma**2 * q + self.bias**2 + NO_WIDTH**2)

    def image(self, unknowns):
        force, width, v = unknowns[0], *np.exp(unknowns[1:])
        offset, q, phi, phi0, phi1 = self.averages(force / v, width / v)
        chi = phi / v
        moves = (
            self.force(offset) - force,
            np.log(self.width(q) / width),
            (self.slope - self.gamma * self.sigma**2 * chi) / v - 1,
        )
        margin = 1 - self.sigma**2 * phi / v**2
        # Where the width is only the stand-in, the state is that of `at_rest`.
        real = np.where(q > 1e-40, 1, np.nan)
        return real * moves, np.array([self.centre + offset, q, chi, phi, phi0, phi1, margin])

    def scales(self, unknowns):
        ones = np.ones_like(unknowns[0])
        return np.array([np.hypot(unknowns[0], np.exp(unknowns[1])), ones, ones])

    def unknowns_of(self, point):
        v = self.slope - self.gamma * self.sigma**2 * point.chi
        with np.errstate(all="ignore"):
            return np.array([[self.force(point.m - self.centre)], [np.log(self.width(point.q))], [np.log(v)]])

    def starts(self):
        """Return the cells of a grid of means and widths in which both remaining equations change sign."""
        marks = {end - self.centre for end in (self.lower, self.upper) if np.isfinite(end)}
        near, far = np.geomspace(1e-11, 1e-2, 19), np.geomspace(2e-2, 1e5, 45)
        means = [np.linspace(min(marks) - 0.5013, max(marks) + 0.5007, 200), near, -near, far, -far]
        means += [mark + side * np.geomspace(1e-4, 1e-2, 5) for mark in marks for side in (-1, 1)]
        widths = np.r_[NO_WIDTH / 100, np.geomspace(1e-12, 1e-3, 14), np.geomspace(2e-3, 1e5, 50)]
        if self.sigma == 0:
            widths = self.width(0) / self.slope * np.array([0.999, 1.001])
        mean, width = np.meshgrid(np.unique(np.concatenate(means)), widths[widths > self.bias / 100])
        with np.errstate(all="ignore"):
            offset, q, phi, _, _ = self.averages(mean, width)
            v = self.width(q) / width
            residuals = self.force(offset) - mean * v, v + self.gamma * self.sigma**2 * phi / v - self.slope

        def corners(table):
            return np.array([table[1:, 1:], table[1:, :-1], table[:-1, 1:], table[:-1, :-1]])

        cells = np.all([(corners(r).min(0) <= 0) & (corners(r).max(0) >= 0) for r in residuals], axis=0)
        mean, log_width, log_v = (corners(t).mean(0)[cells] for t in (mean, np.log(width), np.log(v)))
        return np.array([mean * np.exp(log_v), log_width + log_v, log_v])

    def at_rest(self):
        """Return the state with everyone at the centre, if there is one."""
        c, k, force = self.centre, self.slope, self.force(0.0)
        if self.bias or not self.lower <= c <= self.upper or np.isnan(force):
            return []
        if c in (self.lower, self.upper):
            inwards = force if c == self.lower else -force
            first = c == self.lower or np.isinf(self.lower)
            margin = 1 if inwards < -1e-14 else np.nan
            return [State(c, 0, 0, 0, float(first), float(not first), margin, margin, None, margin)] * int(
                inwards < 1e-14
            )
        discriminant = k**2 - 4 * self.gamma * self.sigma**2
        if abs(force) > 1e-14 or discriminant < 0:
            return []
        v = (k + discriminant**0.5) / 2
        left, right = (1 - (self.force(step) - force) / step / v for step in (-1e-9, 1e-9))
        shift = min(left, right) if abs(left - right) < 1e-6 or left * right > 0 else np.nan
        # At a kink of u, a shift to one side may go to the other, so only the signs are kept.
        index = np.sign(shift) if abs(shift) > TIE else np.nan
        return [State(c, 0, 1 / v, 1, 0, 0, 1 - self.sigma**2 / v**2, shift, None, index)]

    def has_degree_one(self):
        """Tell whether no solution can have left, since σ = 0, through a pole, infinity or v = 0."""
        ends = np.array([self.lower, self.upper]) - self.centre
        if not (np.isfinite(ends).all() and np.isfinite(self.force(ends)).all()):
            return False
        # At v = 0 everyone is at a bound, and k = Γσ²χ, where χ is at most 0.4 (upper − lower)/(σ√q).
        return self.gamma <= 0 or 0.4 * self.gamma * self.sigma * np.ptp(ends) < self.slope * abs(ends).min()

    def resolves(self, state):
        """Exclude also a mean that rounding cannot tell from a bound at which u is singular."""
        nearest = self.lower if state.m - self.lower < self.upper - state.m else self.upper
        inwards = np.sign(self.lower + self.upper - 2 * nearest) * np.array([1e-14, 1e-10])
        singular = not np.ptp(self.force(nearest - self.centre + inwards)) < 1e-8
        lost = singular and nearest != self.centre and abs(state.m - nearest) < 1e-9
        return super().resolves(state) and not lost

    def diverges_calmly(self):
        """Return whether a diverging population is stable against fluctuations: half or more survive."""
        return self.sigma * (1 + self.gamma) <= 2**0.5 * self.slope

    @np.errstate(all="ignore")
    def is_scale_free(self):
        """Return whether it is Lotka–Volterra in other units."""
        side = int(np.isinf(self.upper)) - int(np.isinf(self.lower))
        if not side or self.bias or self.centre != (self.lower if side > 0 else self.upper):
            return False
        forces = self.force(side * np.array([0, 1, 2, 30.0]))
        return side * forces[0] > 0 and np.allclose(
            forces, forces[0] + (forces[1] - forces[0]) * np.array([0, 1, 2, 30])
        )

    def growth(self):
        """Return a number that is positive if a very large mean grows further."""
        if np.isfinite([self.lower, self.upper]).all():
            return -1.0
        side, size = (1 if np.isinf(self.upper) else -1), 1e12

        def scaled(distance):
            """Return m/width, q/width² and φ, when the mean is this many widths from the bound."""
            offset, q, phi, _, _ = self.averages(np.array(side * distance * size), np.array(size))
            return abs(offset) / size, q / size**2, phi

        def response(distance):
            _, q, phi = scaled(distance)
            return self.sigma * (q + self.gamma * phi) / q**0.5 - self.slope

        if self.sigma == 0:
            return side * self.force(side * size) / size - self.slope
        distance = brentq(response, -5, 1e7)
        m, q, _ = scaled(distance)
        return side * self.force(side * size) / size - distance * self.sigma * q**0.5 / m
