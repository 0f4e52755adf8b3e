"""Certificates of single points: from a solver's guess to bounds that pass the check."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from flint import arb, arb_mat, ctx

from dmft._certificates import checking, decimals
from dmft._certificates.certificate import Certificate
from dmft._certificates.equations import BoxEquations
from dmft._certificates.record import MOST_BITS
from dmft._core.errors import ConvergenceError, InputError
from dmft._core.numbers import as_text
from dmft._numerics import krawczyk
from dmft._numerics.balls import BITS_PER_DIGIT, ball, length, newton_steps, precision
from dmft._numerics.krawczyk import Box
from dmft._states.window import Window
from dmft._theories.base import Branch
from dmft._theories.system import System

_SPARE_DIGITS = 2  # rounding outward costs up to two units in the last place
_SLACK = 2**16  # the check encloses the solution anew, and must find it within the same bounds
_GUARD_BITS, _INTEGRATED_GUARD_BITS = 96, (56, 80, 160)
_MOST_INTEGRATED_DIGITS = 100  # which take a minute or so
_INTEGRATED_STEPS = 10  # of Newton's method, which needs four at a regular point
_SINGULAR = "Krawczyk's test fails at every precision, so the point may be singular or on a boundary."
_NO_SLOPE = "The equations have no bounded slope there: the point may be singular, or on a kink."
_NO_ENCLOSURE = (
    "Its averages cannot be enclosed. That happens where one integral with no closed form lies within "
    "another, where an integrand is singular, very steep or has tails that cannot be bounded, and on a kink."
)


def blank(subject: str | None, window: Window, branch: Branch, digits: int, bits: int) -> Certificate:
    """Return a certificate that has no bounds yet."""
    given = {**window.held, **window.limits}
    parameters: dict[str, Any] = {name: given[index] for index, name in enumerate(window.names)}
    return Certificate(subject, window.model, parameters, branch.name, digits, bits, {})


def certify_point(
    subject: str | None, window: Window, system: System, variables: Sequence[Any], digits: int
) -> Certificate:
    """Return the checked certificate of the solution near `variables`: the unknowns, then all parameters."""
    equations = BoxEquations(system.branch, system.conditions, window.held)
    guess = [ball(variables[index]).mid() for index in equations.system.free()]
    # A number that cannot be told from zero to this many places is given bounds on both sides of zero.
    zero_places = 2 * digits + 20 + math.ceil(3 * length(list(window.held.values())) / BITS_PER_DIGIT)
    if equations.is_integrated:
        zero_places = digits + 15
    failure = ""
    for bits in _precisions(equations, digits, zero_places):
        with precision(bits):
            point, draft = _polished(equations, guess), blank(subject, window, system.branch, digits, bits)
            solution = krawczyk.isolate(equations, point)
            if solution is None:
                failure = _obstacle(equations, point)
                if failure and equations.is_integrated:
                    break
                continue
            try:
                return _proved(draft, equations, solution, zero_places)
            except ConvergenceError as error:
                failure = str(error)
    where = ", ".join(
        f"{name} = {as_text(window.held[index])}"
        if index in window.held
        else f"{name} near {float(variables[system.unknowns + index]):.8g}"
        for index, name in enumerate(window.names)
    )
    raise ConvergenceError(f"Nothing is proved at {where}. {failure or _SINGULAR}")


def _precisions(equations: BoxEquations, digits: int, zero_places: int) -> list[int]:
    """Return the bits to try in turn. Integrals are so slow that they get three tries, with less to spare."""
    wanted = math.ceil(digits * BITS_PER_DIGIT)
    if not equations.is_integrated:
        first, most = wanted + _GUARD_BITS, min(MOST_BITS, 32 * zero_places + 2048)
        return [first << doublings for doublings in range((most // first).bit_length())]
    if digits > _MOST_INTEGRATED_DIGITS:
        raise InputError(
            f"This model's averages have no closed form, so digits can be {_MOST_INTEGRATED_DIGITS} at most, "
            f"not {digits}."
        )
    return [wanted + extra for extra in _INTEGRATED_GUARD_BITS]


def _obstacle(equations: BoxEquations, point: Box) -> str:
    """Return why Krawczyk's test cannot even be run at a point, or nothing if it can."""
    if doubt := equations.doubt(point):
        return f"It cannot be shown that {doubt}."
    if equations.jacobian(point) is not None and all(map(arb.is_finite, equations.residuals(point))):
        return ""
    return _NO_ENCLOSURE if equations.is_integrated else _NO_SLOPE


def _proved(draft: Certificate, equations: BoxEquations, solution: Box, zero_places: int) -> Certificate:
    """Return the first of ever narrower bounds that passes the check, as far as this precision gives them.

    Near a singular point it takes narrower bounds than were asked for to shut out other solutions.
    """
    values, excesses = equations.observe(solution)
    zero, places = arb(10) ** -zero_places, draft.digits + _SPARE_DIGITS
    if equations.is_integrated:  # the error of an integral is absolute, so a tiny one has no digits
        lost = (
            name for name, x in values.items() if abs(x) * _SLACK < zero and not _is_known(x, places, zero)
        )
        values |= {name: arb(0, (zero / _SLACK / 2).mid()) for name in lost}
    vague = [name for name, excess in excesses.items() if not _is_known(excess, 0, zero)]
    vague += [name for name, value in values.items() if not _is_known(value, places, zero)]
    if vague:
        raise ConvergenceError(
            f"Its {vague[0]} cannot be bounded closely enough: it may be zero or infinite."
        )
    draft = replace(
        draft, inequalities=checking.inequalities(excesses), phase=checking.phase(equations, excesses)
    )
    while True:
        bounds = {
            name: (f"-1e-{zero_places}", f"1e-{zero_places}")
            if value.contains(0) and not value.is_exact()
            else decimals.outward(arb(value.mid(), value.rad() * _SLACK), places)
            for name, value in values.items()
        }
        candidate, places = replace(draft, decimals=bounds), places + max(8, places // 2)
        try:
            checking.solution_of(candidate, [equations.branch])
        except checking.OnlyAtZeroFrequency:
            return replace(candidate, inequalities=checking.STATIC, phase=None)
        except ConvergenceError:
            if places * BITS_PER_DIGIT > draft.bits or not all(
                _is_known(x, places, zero) for x in values.values()
            ):
                raise
        else:
            return candidate


def _is_known(value: arb, places: int, zero: arb) -> bool:
    """Return whether a ball has `places` right digits, or is as good as zero."""
    if value.is_exact() or value.rel_accuracy_bits() > places * BITS_PER_DIGIT + 24:
        return value.is_finite()
    # A ball far smaller than rounding could make it is a tail whose exponent is not yet known.
    return value.contains(0) and arb(2) ** (-8 * ctx.prec) < value.abs_upper() * _SLACK < zero


def _polished(equations: BoxEquations, point: Box) -> Box:
    """Run Newton's method until its steps are lost in rounding."""

    def linearise(box: Box) -> Any:
        if (jacobian := equations.jacobian(box)) is None:
            return box, arb_mat(len(box), len(box))
        return equations.residuals(box), jacobian.mid()

    most = _INTEGRATED_STEPS if equations.is_integrated else None
    for step in islice(newton_steps(linearise, point), most):
        point = step.point
    return point
