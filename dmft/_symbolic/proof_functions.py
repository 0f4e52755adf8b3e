"""The names that generated code uses where integrals must be proved.

A value is a real ball; or a complex one, and then what is not analytic on all of it is NaN; or an `Envelope`.
"""

import builtins
from collections.abc import Callable
from typing import Any

from flint import acb, arb

from dmft._symbolic import ball_functions as real
from dmft._symbolic.ball_functions import inf, nan, number, small  # noqa: F401 - for generated code
from dmft._symbolic.envelopes import Envelope, interval

Value = Any  # arb, acb or Envelope
_WIDE = 0.01  # for a wider ball, the values at the ends bound a monotone function better than the library


def _function(
    name: str,
    is_analytic: Callable[[acb], bool] = lambda _: True,
    on_half_line: Callable[[Envelope], Value] = lambda _: nan,
    monotone: bool = False,
) -> Callable[[Value], Value]:
    on_reals, on_complex = getattr(arb, name), getattr(acb, name)

    def function(x: Value) -> Value:
        if isinstance(x, arb):
            is_wide = monotone and x.rad() > _WIDE and x.is_finite()
            return on_reals(x.lower()).union(on_reals(x.upper())) if is_wide else on_reals(x)
        if isinstance(x, acb):
            return on_complex(x) if x.is_finite() and is_analytic(x) else nan
        return on_half_line(x)

    return function


def _is_in_right_half_plane(x: acb) -> bool:
    return bool(x.real > 0)


def _is_within_unit_strip(x: acb) -> bool:
    return bool(builtins.abs(x.real) < 1)


def _is_off_imaginary_cuts(x: acb) -> bool:
    return bool(builtins.abs(x.imag) < 1 or not x.real.contains(0))


def _within_one(_: Envelope) -> Envelope:
    return Envelope(interval(arb(0, 1)))


exp = _function("exp", on_half_line=Envelope.exp, monotone=True)
log = _function("log", _is_in_right_half_plane, Envelope.log, monotone=True)
sqrt = _function("sqrt", _is_in_right_half_plane, Envelope.sqrt)
sin, cos = _function("sin", on_half_line=_within_one), _function("cos", on_half_line=_within_one)
sinh = _function("sinh", on_half_line=lambda x: (x.exp() - (-x).exp()) / 2, monotone=True)
cosh = _function("cosh", on_half_line=lambda x: (x.exp() + (-x).exp()) / 2)
tanh = _function("tanh", on_half_line=lambda x: x.through(arb.tanh, -1, 1), monotone=True)
erf = _function("erf", on_half_line=lambda x: x.through(arb.erf, -1, 1), monotone=True)
erfc = _function("erfc", on_half_line=lambda x: x.through(arb.erfc, 2, 0), monotone=True)
atan = _function("atan", _is_off_imaginary_cuts, lambda x: x.through(arb.atan, -2, 2), monotone=True)
asinh = _function("asinh", _is_off_imaginary_cuts, lambda x: x * arb(0.5, 0.5), monotone=True)
asin, acos, atanh = (_function(name, _is_within_unit_strip) for name in ("asin", "acos", "atanh"))
acosh = _function("acosh", lambda x: bool(x.real > 1))
tan, gamma = _function("tan"), _function("gamma")


def choose(t: Value, above: Value, below: Value) -> Value:
    """Return one of two values by the sign of t. Across a kink it encloses both, and is not analytic."""
    if isinstance(t, acb):
        if t.real > 0:
            return above
        return below if t.real < 0 else nan
    if t > 0 or t <= 0:
        return above if t > 0 else below
    if isinstance(t, arb) and t.is_nan():
        return nan
    first, second = sorted((above, below), key=lambda value: isinstance(value, arb))
    return first.union(acb(second) if isinstance(first, acb) else second)


def if_positive(t: Value, above: Value, below: Value) -> Value:
    """Return the same, but NaN for a ball across t = 0: a derivative would not show a jump there."""
    return nan if isinstance(t, arb) and not (t > 0 or t <= 0) else choose(t, above, below)


def either_form(t: Value, above: Value, below: Value) -> Value:
    """Return either of two forms of one function, the better one if that is known."""
    t = t.real if isinstance(t, acb) else t
    return above if t > 0 else below


def gap(first: Value, second: Value) -> Value:
    """Return the difference, which is 0 between equal infinities. Only a real ball can be infinite."""
    if isinstance(first, arb) and isinstance(second, arb):
        return small[0] if first == second else first - second
    for end, sign in ((first, 1), (second, -1)):
        if isinstance(end, arb) and builtins.abs(end) == inf:
            return end * sign
    return first - second


def abs(x: Value) -> Value:
    """Return the absolute value of what is real on the real line."""
    return choose(x, x, -x) if isinstance(x, acb) else builtins.abs(x)


def jump(t: Value) -> arb:
    """Return the slope of a step at t = 0."""
    if isinstance(t, arb):
        return real.jump(t)
    t = t.real if isinstance(t, acb) else t
    return small[0] if t > 0 or t < 0 else nan


def density(t: Value) -> Value:
    """Return the standard normal density."""
    return exp(t * t / -2) * real.density(small[0])


def normal_weighted(t: Value, factor: Value) -> Value:
    """Return `factor` times the normal density, or 0 at an infinite t."""
    return small[0] if isinstance(t, arb) and builtins.abs(t) == inf else density(t) * factor


def tail0(t: Value) -> Value:
    """Return the standard normal distribution function."""
    return real.tail0(t) if isinstance(t, arb) else erfc(-t / small[2].sqrt()) / 2


def softplus(x: Value) -> Value:
    """Return log(1 + exp(x))."""
    if isinstance(x, arb):
        is_wide = x.rad() > _WIDE and x.is_finite()
        return real.softplus(x.lower()).union(real.softplus(x.upper())) if is_wide else real.softplus(x)
    if isinstance(x, acb):
        return x + log(1 + exp(-x)) if x.real.mid() > 0 else log(1 + exp(x))
    return (-builtins.abs(x)).through(real.softplus, 0, 1) + choose(x, x, small[0])


def real_root(x: Value) -> Value:
    """Return the real part of the square root."""
    return real.real_root(x) if isinstance(x, arb) else choose(x, sqrt(abs(x)), small[0])


def whole_power(base: Value, count: int) -> Value:
    """Return a power by squaring, which keeps an even one from being negative."""
    if count == 1:
        return base
    half = whole_power(base, count // 2)
    return half * half * base if count % 2 else half * half


def power(base: Value, exponent: Value) -> Value:
    """Return a power."""
    if isinstance(base, arb) and isinstance(exponent, arb):
        return real.power(base, exponent)
    if isinstance(exponent, arb) and exponent.is_integer() and 0 < exponent < real.MOST_FACTORS:
        return whole_power(base, int(float(exponent)))
    if isinstance(base, Envelope) and isinstance(exponent, arb):
        return base.raised(exponent)
    return exp(exponent * log(base))


def power_log(x: Value, exponent: Value, count: int) -> Value:
    """Return x**exponent log(x)**count."""
    if isinstance(x, arb) and isinstance(exponent, arb):
        return real.power_log(x, exponent, count)
    return power(x, exponent) * whole_power(log(x), count)
