"""The derivation of the clipped family's fixed points, told in order."""

from collections.abc import Mapping

import sympy
from sympy import Eq, Expr, S, Symbol

from dmft._averages.gaussian import average
from dmft._model.model import Model
from dmft._symbolic.special import Choice
from dmft._theories.clipped.closed_forms import DELTA0, Chart, chart, closed_forms, gathered, short_forms
from dmft._theories.clipped.late import late_step
from dmft._theories.clipped.stationary import StationaryRelations, stationary
from dmft._theories.process import fresh
from dmft._theories.steps import DerivationStep, FixedPointDerivation, Verbatim, equal, partial


def derivation(model: Model, jacobian: bool = False) -> FixedPointDerivation:
    """Return every step from the fixed point to the boundaries, and their results in closed form."""
    theory = stationary(model)
    forms, at = closed_forms(theory), chart(theory)
    averages = {theory.parts.m: forms["m"], theory.q: forms["q"], theory.phi: forms["phi"]}

    def closed(equations: Mapping[str, Eq]) -> dict[str, Eq]:
        return {
            name: equal(*(side.xreplace(averages) for side in each.args)) for name, each in equations.items()
        }

    equations = self_consistent_equations(theory, at)
    sides = {fresh(model, f"F_{n}"): equation.lhs for n, equation in enumerate(equations.values(), 1)}
    steps = _fixed_point(theory, at, sides)
    if jacobian:
        steps.append(_jacobian(at, sides, averages))
    steps += [*_limits(theory, at), late_step(model)]
    return FixedPointDerivation(
        tuple(steps),
        at.unknowns,
        forms,
        closed(equations),
        closed(boundary_equations(theory, at, theory.gain)),
    )


def self_consistent_equations(theory: StationaryRelations, at: Chart) -> dict[str, Eq]:
    """Return the two equations for the chart's unknowns, with m, q and φ left as symbols."""
    values = _in_chart(theory, at)
    return {
        "response": equal(theory.response_equation.xreplace(values), 0),
        "mean": equal((theory.mean_equation - theory.field).xreplace(values) + _field(theory), 0),
    }


def boundary_equations(theory: StationaryRelations, at: Chart, gain: Expr) -> dict[str, Eq]:
    """Return the condition of each boundary that has a short form, with m, q and φ left as symbols."""
    values, parts = _in_chart(theory, at), theory.parts
    lines = {}
    if _has_consensus(theory):
        free, in_v = theory.consensus_equation.as_independent(theory.v, as_Add=True)
        lines["consensus"] = equal(free + sympy.factor(in_v).xreplace({theory.v: gain}), 0)
    if parts.mirrored and parts.bias != 0:
        lines["ordering"] = equal(gain * theory.response.xreplace(values), 1)
    lines["instability"] = equal((1 - theory.replicon).xreplace(values), 1)
    lines["half"] = equal(theory.phi, S.Half)
    if not theory.outward:
        lines["majority"] = equal(-at.high, 0)
        lines["polarisation"] = equal(theory.marginal[theory.phi], S.Half)
    elif theory.far_gain is not None and not theory.far_gain.has(sympy.nan):
        lines["divergence"] = _divergence(theory, *_wide_moments(theory))
    return lines


def _wide_moments(theory: StationaryRelations) -> list[Expr]:
    """Return the first two moments in units of a width that dwarfs the bias and the centre's place."""
    return [gathered(average((DELTA0 + theory.z) ** order, theory.z, low=-DELTA0)) for order in (1, 2)]


def _divergence(theory: StationaryRelations, first: Expr, second: Expr) -> Eq:
    return equal(theory.far_gain * first, DELTA0 * sympy.sqrt(theory.process.noise * second))


def _fixed_point(
    theory: StationaryRelations, at: Chart, sides: Mapping[Symbol, Expr]
) -> list[DerivationStep]:
    parts, values = theory.parts, _in_chart(theory, at)
    state = Verbatim("x*", r"x^\star")
    unclipped = parts.centre + (_field(theory) + sympy.sqrt(theory.noise) * theory.z) / theory.v
    averages = short_forms(theory) | {
        theory.chi: theory.response.xreplace(values),
        Symbol("variance"): theory.q - (parts.m - parts.centre) ** 2,
    }
    return [
        DerivationStep(
            "A fixed point",
            "Every individual comes to rest and forgets the start. C tends to q, the integral of G to the "
            "susceptibility, and the noise to a constant, written with a normal variable z. "
            "Away from the bounds the force vanishes.",
            (equal(0, theory.force),),
            assumed=True,
        ),
        DerivationStep(
            "The stationary state",
            "The zero of the force attracts if it lies between the bounds, and else the nearer bound. "
            "So the state is the following, clipped to the bounds. The last line defines the two unknowns.",
            (
                equal(theory.v, theory.stiffness),
                equal(state, unclipped),
                equal(state, at.origin + at.width * (at.direction * DELTA0 + theory.z)),
            ),
        ),
        DerivationStep(
            "The Gaussian averages",
            "Each splits into the moderates and those at each bound, whose shares follow from the normal "
            "distribution function cdf. The moments w of the clipped normal variable also hold the normal "
            "density pdf. Only the moderates respond to a field.",
            tuple(map(equal, averages, averages.values())),
        ),
        DerivationStep(
            "The self-consistent equations",
            "The two forms of the stationary state agree when both of these vanish.",
            tuple(map(equal, sides, sides.values())),
        ),
    ]


def _jacobian(at: Chart, sides: Mapping[Symbol, Expr], averages: Mapping[Symbol, Expr]) -> DerivationStep:
    outer = (
        equal(partial(name, variable), side.diff(variable))
        for name, side in sides.items()
        for variable in (*at.unknowns, *averages)
        if side.has(variable)
    )
    inner = (
        equal(partial(symbol, unknown), gathered(form.diff(unknown)))
        for symbol, form in averages.items()
        for unknown in at.unknowns
    )
    note = "The chain rule gives it from the partial derivatives of the equations and of the averages."
    return DerivationStep("The Jacobian", note, (*outer, *inner))


def _limits(theory: StationaryRelations, at: Chart) -> list[DerivationStep]:
    square = Verbatim("<dx^2>", r"\langle \delta x^2 \rangle")
    feedback, solution = (side.xreplace({Symbol(square.name): square}) for side in theory.fluctuation)
    has_cases = theory.gain.has(Choice)
    gain = fresh(theory.model, "g") if has_cases else theory.gain
    lines = boundary_equations(theory, at, gain)
    told = [
        DerivationStep(
            "Stability",
            "Weak white noise of unit strength moves the moderates, who pass it on to each other. At low "
            "frequency the response stays finite while the inequality holds. A shift of the mean must decay "
            "too, which ends where the Jacobian is singular. The last two lines hold on the instability.",
            (
                equal(square, feedback),
                equal(square, solution),
                sympy.Gt(theory.replicon, 0, evaluate=False),
                *(equal(symbol, value) for symbol, value in theory.marginal.items()),
            ),
        )
    ]
    if "consensus" in lines:
        premises = [equal(term, 0) for term in (theory.offset, theory.parts.bias) if term != 0]
        told.append(
            DerivationStep(
                "The consensus line",
                "With no bias and no force at the centre, the width can shrink to zero. The tails then "
                "vanish faster than any power, everyone is a moderate, and the unclipped mean is the mean. "
                "The two equations reduce to the first two lines, and together to the third."
                + " Here g is the slope of the force in m at the centre, on the steeper side of a kink."
                * has_cases
                + " The rest is what that takes of the parameters." * bool(premises),
                (
                    equal(theory.consensus_equation, 0),
                    equal(theory.v, gain),
                    lines["consensus"],
                    *premises,
                ),
            )
        )
    if "divergence" in lines:
        moments = [fresh(theory.model, name) for name in ("w_1", "w_2")]
        told.append(
            DerivationStep(
                "Divergence",
                "As the width grows without limit, only the two moments are left in the mean equation.",
                (_divergence(theory, *moments),),
            )
        )
    if "polarisation" in lines:
        told.append(
            DerivationStep(
                "The polarisation line",
                "If the share of moderates kept its marginal value in the unstable phases, it would pass one "
                "half here. This is an estimate.",
                (lines["polarisation"],),
                assumed=True,
            )
        )
    return told


def _has_consensus(theory: StationaryRelations) -> bool:
    """Return whether consensus exists, at least for some values of the model's own parameters."""
    parts = theory.parts
    inside = (
        not (parts.centre - parts.lower).is_nonpositive and not (parts.upper - parts.centre).is_nonpositive
    )
    is_regular = not sympy.Tuple(theory.offset, theory.gain).has(S.ComplexInfinity, S.NaN)
    return (
        inside and is_regular and all(each == 0 or each.free_symbols for each in (theory.offset, parts.bias))
    )


def _field(theory: StationaryRelations) -> Expr:
    """Return `theory.field` in m, with the model's own terms as they were written."""
    return theory.force.xreplace({theory.parts.x: theory.parts.centre, theory.z: S.Zero})


def _in_chart(theory: StationaryRelations, at: Chart) -> dict[Expr, Expr]:
    centre = theory.parts.centre
    return {
        theory.v: sympy.sqrt(theory.noise) / at.width,
        theory.y: at.width * (at.direction * DELTA0 + sympy.factor((at.origin - centre) / at.width)),
        theory.shift: theory.parts.m - centre,
    }
