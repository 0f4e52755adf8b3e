"""The proof of a certificate. Every certificate passes through here, and nothing here searches."""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import TypeVar

import numpy as np
from flint import arb, arb_mat
from numpy.typing import NDArray

from dmft._boundaries.plane import CUSP
from dmft._certificates import decimals, spectrum
from dmft._certificates.equations import CERTIFIED_EIGENVALUES, BoxEquations, CurveEquations
from dmft._certificates.record import CertificateRecord, Chain
from dmft._certificates.subjects import charts, readings
from dmft._core.errors import ConvergenceError
from dmft._core.progress import progress
from dmft._model.names import ROLES
from dmft._numerics import krawczyk
from dmft._numerics.balls import ball, precision
from dmft._numerics.krawczyk import Box, contains
from dmft._states.phases import role
from dmft._theories.base import LONGITUDINAL, REPLICON, Branch

Proved = TypeVar("Proved")

MOST_INTEGRATED_BITS = 512  # bounds the time that a file can take
#: The inequalities of a fixed point whose stability is proved at zero frequency only.
STATIC = tuple(f"{name} > 0" for name in CERTIFIED_EIGENVALUES)
_SHARES = ("phi", "phi0", "phi1")
_JOINT = 1e-4  # the size of the box around a joint, as a share of its neighbour's


class OnlyAtZeroFrequency(ConvergenceError):
    """All of a certificate is proved but its phase, which takes stability at every frequency."""


def check(certificate: CertificateRecord) -> None:
    """Prove a certificate, or raise `ConvergenceError` with the step that fails."""
    branches = _charts(certificate)
    if (chain := certificate._chain) is None:
        solution_of(certificate, branches)
    else:
        _in_any_reading(certificate, branches, 1, lambda each: _check_curve(certificate, chain, each))


def solution_of(certificate: CertificateRecord, branches: Sequence[Branch]) -> tuple[BoxEquations, Box]:
    """Prove the certificate of a point. Return its equations, and a narrow box around its solution."""
    return _in_any_reading(certificate, branches, 0, lambda each: (each, _check_point(certificate, each)))


def inequalities(excesses: Mapping[str, arb]) -> tuple[str, ...]:
    """Write out the signs that are certain."""
    return tuple(
        f"{name} {sign} {'0' if name in (*CERTIFIED_EIGENVALUES, 'curvature') else '1/2'}"
        for name, excess in excesses.items()
        for sign, holds in ((">", excess > 0), ("<", excess < 0), ("=", excess == 0))
        if holds
    )


def phase(equations: BoxEquations, excesses: Mapping[str, arb]) -> str | None:
    """Return the phase of a fixed point, if its two eigenvalues and its side of each line are proved."""
    if equations.conditions or not all(excesses.get(name, -1) >= 0 for name in CERTIFIED_EIGENVALUES):
        return None
    if len(inequalities(excesses)) < len(excesses):
        return None
    signs = {name: int(excesses.get(name, 0) > 0) for name in equations.branch.majorities}
    return equations.branch.theory.model.phases[ROLES[int(role(equations.branch, signs))]]


def is_only_static(certificate: CertificateRecord) -> bool:
    """Return whether a certificate says of a fixed point only that it is stable at zero frequency."""
    is_unnamed = certificate.boundary is None and certificate.phase is None
    return is_unnamed and certificate.inequalities == STATIC


def unproved_eigenvalues(certificate: CertificateRecord) -> list[str]:
    """Return which eigenvalues of a point on a boundary are not stated to be positive."""
    states = [branch for branch in _charts(certificate) if branch.is_state]
    conditions = [condition for each in _readings(certificate, states) for condition in each.conditions]
    return [
        name
        for name, line in zip(CERTIFIED_EIGENVALUES, (REPLICON, LONGITUDINAL), strict=True)
        if states and line not in conditions and f"{name} > 0" not in certificate.inequalities
    ]


def as_box(centre: NDArray[np.float64], radii: NDArray[np.float64]) -> Box:
    """Return the box that a row of a chain stands for."""
    return [arb(middle, radius) for middle, radius in zip(centre.tolist(), radii.tolist(), strict=True)]


def _charts(certificate: CertificateRecord) -> list[Branch]:
    with_mode = any("frequency" in each.decimals for each in (certificate, *certificate.ends))
    return charts(certificate._theory, certificate.family, with_mode=with_mode)


def _require(condition: object, failure: str) -> None:
    if not condition:
        raise ConvergenceError(failure)


def _readings(certificate: CertificateRecord, branches: Sequence[Branch]) -> list[BoxEquations]:
    parameters, subject = certificate.parameters, certificate.boundary
    held = {index: value for index, value in enumerate(parameters.values()) if isinstance(value, Fraction)}
    axes = list(certificate._ranges)
    return [
        BoxEquations(branch, each, held) for branch in branches for each in readings(subject, branch, axes)
    ]


def _in_any_reading(
    certificate: CertificateRecord,
    branches: Sequence[Branch],
    dimension: int,
    prove: Callable[[BoxEquations], Proved],
) -> Proved:
    """Try each meaning of the certificate's subject: `majority`, for one, may be at either bound."""
    failure = ConvergenceError("Its subject does not fit its family of solutions and its free parameters.")
    with precision(certificate.bits):
        for equations in _readings(certificate, branches):
            if len(equations.axes) == len(equations.conditions) + dimension and equations.applies():
                try:
                    return prove(equations)
                except ConvergenceError as error:
                    failure = error
    raise failure


def _check_point(certificate: CertificateRecord, equations: BoxEquations) -> Box:
    """Prove that one solution at most has values within the bounds, and then that this one has."""
    stated = certificate.decimals
    is_quick = certificate.bits <= MOST_INTEGRATED_BITS or not equations.is_integrated
    _require(is_quick, f"Averages with no closed form are proved at {MOST_INTEGRATED_BITS} bits at most.")
    needed = [*equations.axes, *equations.branch.certified]
    _require(stated.keys() >= set(needed), f"It must bound these: {', '.join(needed)}.")
    bounds = {name: decimals.enclosure(pair) for name, pair in stated.items()}
    box = equations.locate(bounds)
    isolated = krawczyk.isolate(equations, box)
    if isolated is None:
        failure = "Krawczyk's test does not show that the bounds hold exactly one solution."
        if doubt := equations.doubt(box):
            failure += f" It is not proved that {doubt}."
        raise ConvergenceError(failure)
    # Exact bounds on what vanishes throughout this family keep the solutions of every other family out.
    for name in equations.branch.certified:
        if equations.branch.formulation.quantities[name] == 0:
            _require(bounds[name] == 0, f"In this family the bounds on {name} must be 0.")
    try:
        solution = _check_values(certificate, equations, isolated)
    except ConvergenceError:  # narrowing the box takes time, and is seldom needed
        solution = _check_values(certificate, equations, krawczyk.contract(equations, isolated))
    if certificate.phase and not spectrum.is_stable(equations.branch, equations.variables(solution)):
        raise OnlyAtZeroFrequency("Its phase does not follow: stability is proved at zero frequency only.")
    return solution


def _check_values(certificate: CertificateRecord, equations: BoxEquations, solution: Box) -> Box:
    stated, (values, excesses) = certificate.decimals, equations.observe(solution)
    _require(values.keys() == stated.keys(), f"It must bound exactly these: {', '.join(values)}.")
    for name, value in values.items():
        _require(decimals.holds(stated[name], value), f"The solution's {name} is not within its bounds.")
    for name, (low, high) in certificate._ranges.items():
        outside = values[name] < ball(low) or values[name] > ball(high)
        _require(not outside, f"The solution's {name} is outside its range.")
    if certificate.boundary == CUSP:
        _require(_is_unfolded(equations, solution), "The point is not proved to be a cusp.")
    _check_signs(certificate, equations, values, excesses)
    return solution


def _is_unfolded(equations: BoxEquations, box: Box) -> bool:
    """Return whether a cusp's parameter moves the state across the fold, or its conditions mean nothing."""
    count, jacobian = equations.branch.count, equations.jacobian(box)
    if jacobian is None:
        return False
    columns = [*range(count), count + list(equations.axes).index(str(equations.conditions[1].along))]
    slopes = arb_mat([[jacobian[row, column] for column in columns] for row in range(count)])
    return bool((slopes * slopes.transpose()).det() > 0)


def _check_signs(
    certificate: CertificateRecord,
    equations: BoxEquations,
    values: Mapping[str, arb],
    excesses: Mapping[str, arb],
) -> None:
    proved = inequalities({name: x - 0.5 for name, x in values.items() if name in _SHARES} | dict(excesses))
    for inequality in certificate.inequalities:
        _require(inequality in proved, f"The inequality {inequality!r} cannot be proved.")
    if is_only_static(certificate):
        return
    _require(certificate.phase == phase(equations, excesses), "The inequalities do not give its phase.")
    if "curvature" in excesses:
        is_right = equations.conditions[0].sense * excesses["curvature"] < 0
        _require(is_right, "The extremum is not proved to be of the kind that it names.")
    if not equations.conditions and certificate.phase is None:
        estimate = equations.branch.theory.unsettled
        unstable = equations.branch is estimate or "margin < 0" in proved or "decay < 0" in proved
        _require(unstable, "The fixed point is on a boundary, or too near one to prove its phase.")
        if estimate is not None:
            for share in estimate.majorities:
                named = any(share in each for each in certificate.inequalities)
                _require(named, "The estimate of phi is not proved to be on one side of 1/2.")


def _check_curve(certificate: CertificateRecord, chain: Chain, equations: BoxEquations) -> None:
    """Prove that each box holds one arc, that neighbours share a point of it, and that the ends are on it."""
    _require(not equations.is_integrated, "A curve is proved only where the averages have closed forms.")
    _require(len(equations.conditions) == 1, "A special point is no curve.")
    _require(not (certificate.inequalities or certificate.phase), "A stretch has no inequalities.")
    wide = CurveEquations(equations.branch, equations.conditions, equations.held)
    _require(
        chain.centres.shape[1] == len(equations.system.free()),
        "Its boxes have the wrong number of variables.",
    )
    boxes, drivers = list(map(as_box, chain.centres, chain.radii)), chain.drivers.tolist()
    for end, box in zip(certificate.ends, (boxes[0], boxes[-1]), strict=True):
        _require(end.model == certificate.model, "An end solves other equations than the curve.")
        _require(contains(box, place_on(equations, end)), "An end is not within the box at that end.")
    with progress(len(boxes), "checking") as bar:
        for index, (box, driver) in enumerate(zip(boxes, drivers, strict=True)):
            inner = krawczyk.image(wide, box, driver)
            passes = inner is not None and krawczyk.is_inside(inner, box, driver)
            _require(passes, f"Krawczyk's test does not show that box {index + 1} holds one arc.")
            for name, x in zip(equations.axes, box[-2:], strict=True):
                _require(
                    decimals.holds(certificate.decimals[name], x), f"Box {index + 1} exceeds the bounds."
                )
            if index + 1 < len(boxes):
                radii = _JOINT * chain.radii[index]
                radii[driver] = 0
                joint = krawczyk.isolate(equations, as_box(chain.joints[index], radii), driver)
                shared = joint is not None and contains(box, joint) and contains(boxes[index + 1], joint)
                _require(shared, f"Boxes {index + 1} and {index + 2} are not shown to share a solution.")
            bar.update(1)


def place_on(curve: BoxEquations, end: CertificateRecord) -> Box:
    """Prove a point's certificate and that it is on a curve. Return its box in the curve's variables."""
    equations, solution = solution_of(end, [curve.branch])
    _require(
        end.family == curve.branch.name
        and curve.conditions[0] in equations.conditions
        and curve.held.items() <= equations.held.items(),
        "An end solves other equations than the curve.",
    )
    values = dict(zip(equations.axes.values(), solution[curve.branch.count :], strict=True))
    values |= {index: ball(value) for index, value in equations.held.items()}
    return [*solution[: curve.branch.count], *(values[index] for index in curve.axes.values())]
