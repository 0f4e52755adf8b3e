"""Bounds that hold on a whole half-line, by which the tails of an integral are proved small."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import wraps
from operator import add, neg
from typing import Any

from flint import arb
from mpmath import iv

Interval = Any  # mpmath's, whose ends may be infinite
_ALL, _UNIT, _ZERO = iv.mpf([-math.inf, math.inf]), iv.mpf([0, 1]), iv.mpf(0)
_CONSTANT = (_ZERO, _ZERO, _ZERO)  # the scale of a function that does not depend on t


def _on_envelopes(method: Callable[[Envelope, Envelope], Any]) -> Callable[[Envelope, Any], Any]:
    """Let a method take a ball too. What has no value is NaN, as it is among balls."""

    @wraps(method)
    def lifted(self: Envelope, other: Envelope | arb | int) -> Any:
        if isinstance(other, Envelope):
            return method(self, other)
        return method(self, Envelope(interval(arb(other)))) if arb(other).is_finite() else arb.nan()

    return lifted


class Envelope:
    """A function of t ≥ 1 that lies in `factor` t**p exp(r (t - 1) + b (t² - 1)), and also in `span`.

    `scale` has intervals for p, r and b. With none, this is an interval whose ends may be infinite.
    """

    def __init__(self, factor: Interval, *scale: Interval | int, span: Interval = _ALL) -> None:
        rates = (*map(iv.convert, scale), *_CONSTANT[len(scale) :])
        # Comparing intervals is most of a proof's time, so a constant takes the short way.
        if rates == _CONSTANT:
            grows, implied = False, factor
        else:
            grows, shrinks = any(rate.b > _ZERO for rate in rates), any(rate.a < _ZERO for rate in rates)
            implied = factor * iv.mpf([0 if shrinks else 1, math.inf if grows else 1])
        self.span = implied if span is _ALL else iv.mpf([max(span.a, implied.a), min(span.b, implied.b)])
        if (grows or not _is_finite(factor)) and _is_finite(self.span):
            factor, rates = self.span, _CONSTANT
        self.factor, self.scale = factor, rates

    def growth(self) -> tuple[float, float, float]:
        """Return (c, r, b), none negative, such that the size is at most c exp(r (t - 1) + b (t² - 1))."""
        power, rate, quadratic = (max(each.b, _ZERO) for each in self.scale)
        return _up(abs(self.factor).b), _up((power + rate).b), _up(quadratic)

    def _aligned(self, other: Envelope) -> tuple[Interval, Interval, Sequence[Interval]]:
        """Return both factors on a scale that grows as fast as either, and that scale."""
        if self.factor == _ZERO or other.factor == _ZERO:
            return self.factor, other.factor, (other if self.factor == 0 else self).scale
        if self.scale == other.scale == _CONSTANT:
            return self.factor, other.factor, _CONSTANT
        first, second, scale = self.factor, other.factor, []
        for own, others in zip(self.scale, other.scale, strict=True):
            leads, trails = own.a >= others.b, others.a >= own.b
            if leads or trails:
                scale.append(own if leads else others)
            else:
                scale.append(max(own.b, others.b))
            if not leads:
                first *= _UNIT
            if not trails:
                second *= _UNIT
        return first, second, scale

    @_on_envelopes
    def __add__(self, other: Envelope) -> Envelope:
        first, second, scale = self._aligned(other)
        return Envelope(first + second, *scale, span=self.span + other.span)

    @_on_envelopes
    def union(self, other: Envelope) -> Envelope:
        """Enclose both."""
        first, second, scale = self._aligned(other)
        return Envelope(_hull(first, second), *scale, span=_hull(self.span, other.span))

    @_on_envelopes
    def __mul__(self, other: Envelope) -> Envelope:
        if (
            self.span == _ZERO or other.span == _ZERO
        ):  # intervals would make nothing of 0 times an infinite end
            return Envelope(_ZERO)
        factor, span = self.factor * other.factor, self.span * other.span
        if other is self:
            factor, span = self.factor**2, self.span**2
        return Envelope(factor, *map(add, self.scale, other.scale), span=span)

    @_on_envelopes
    def __truediv__(self, other: Envelope) -> Envelope:
        return self * other._inverse()

    @_on_envelopes
    def __rtruediv__(self, other: Envelope) -> Envelope:
        return other * self._inverse()

    def _inverse(self) -> Envelope:
        return Envelope(1 / self.factor, *map(neg, self.scale), span=1 / self.span)

    def __neg__(self) -> Envelope:
        return Envelope(-self.factor, *self.scale, span=-self.span)

    def __sub__(self, other: Envelope | arb) -> Envelope:
        return self + -other

    def __rsub__(self, other: arb) -> Envelope:
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __abs__(self) -> Envelope:
        return Envelope(abs(self.factor), *self.scale, span=abs(self.span))

    def __gt__(self, zero: int) -> bool:
        """Tell whether the function is certainly positive. Zero is all that it is ever compared with."""
        return bool(self.span.a > zero or self.factor.a > zero)

    def __lt__(self, zero: int) -> bool:
        return -self > zero

    def __le__(self, zero: int) -> bool:
        return bool(self.span.b <= zero)

    def sqrt(self) -> Envelope | arb:
        """Return the square root."""
        return self.raised(arb(0.5))

    @_on_envelopes
    def raised(self, exponent: Envelope) -> Envelope | arb:
        """Return a power of what is not negative."""
        if self.span.a < 0:
            return arb.nan()
        factor, span = (iv.exp(exponent.span * iv.log(abs(each))) for each in (self.factor, self.span))
        return Envelope(factor, *(exponent.span * rate for rate in self.scale), span=span)

    def exp(self) -> Envelope:
        """Return the exponential, by exp(f t) = exp(f) exp(f (t - 1)) or the same in t²."""
        (power, rate, quadratic), span = self.scale, iv.exp(self.span)
        if rate.b > 0 or quadratic.b > 0 or not 0 < power.b <= 2 or not _is_finite(self.factor):
            return Envelope(span)
        order = 1 if power.b <= 1 else 2
        factor = self.factor if (power, rate, quadratic) == (order, 0, 0) else self.factor * _UNIT
        scale = (0, factor, 0) if order == 1 else (0, 0, factor)
        return Envelope(iv.exp(factor), *scale, span=span)

    def log(self) -> Envelope | arb:
        """Return the logarithm, in which log t and t - 1 lie between 0 and t."""
        if not self > 0:
            return arb.nan()
        (power, rate, quadratic), span = self.scale, iv.log(self.span)
        moving = Envelope(power * _UNIT + rate * _UNIT, 1) + Envelope(quadratic * _UNIT, 2)
        if self.factor.a > 0:
            parts = moving + Envelope(iv.log(self.factor))
        else:
            parts = (moving + Envelope(iv.log(self.factor.b))).union(Envelope(span.a))
        return Envelope(parts.factor, *parts.scale, span=span)

    def through(self, function: Callable[[arb], arb], left: float, right: float) -> Envelope:
        """Apply a monotone function, given bounds on its limits at either infinity."""
        ends = (-_up(-self.span.a), left), (_up(self.span.b), right)
        values = (arb(limit) if math.isinf(end) else function(arb(end)) for end, limit in ends)
        return Envelope(_hull(*map(interval, values)))


def interval(ball: arb) -> Interval:
    """Enclose a ball."""
    if not ball.is_finite():
        return _ALL
    if ball.is_exact() and ball == float(ball):
        return iv.mpf(float(ball))
    low, high = float(ball.lower()), float(ball.upper())
    return iv.mpf([math.nextafter(low, -math.inf), math.nextafter(high, math.inf)])


def _up(number: float | Interval) -> float:
    return 0.0 if number == 0 else math.nextafter(float(number), math.inf)


def _hull(*intervals: Interval) -> Interval:
    return iv.mpf([min(each.a for each in intervals), max(each.b for each in intervals)])


def _is_finite(values: Interval) -> bool:
    return math.isfinite(float(abs(values).b))
