"""The derivation of the clipped family's fixed points, told in order."""

from collections.abc import Mapping

import sympy
from sympy import Eq, Expr, S, Symbol

from dmft._averages.gaussian import average
from dmft._model.model import Model
from dmft._symbolic.special import Choice
from dmft._theories.clipped.closed_forms import DELTA0, Chart, chart, closed_forms, gathered, short_forms
from dmft._theories.clipped.late import late_step
from dmft._theories.clipped.stationary import MEAN_SQUARE, StationaryRelations, stationary
from dmft._theories.steps import DerivationStep, FixedPointDerivation, Verbatim, equal, partial
from dmft._theories.symbols import fresh


def derivation(model: Model, jacobian: bool = False) -> FixedPointDerivation:
    """Return every step from the fixed point to the boundaries, and their results in closed form."""
    relations = stationary(model)
    forms, coords = closed_forms(relations), chart(relations)
    averages = {relations.parts.m: forms["m"], relations.q: forms["q"], relations.phi: forms["phi"]}

    def closed(equations: Mapping[str, Eq]) -> dict[str, Eq]:
        return {
            name: equal(*(side.xreplace(averages) for side in each.args)) for name, each in equations.items()
        }

    equations = self_consistent_equations(relations, coords)
    sides = {fresh(model, f"F_{n}"): equation.lhs for n, equation in enumerate(equations.values(), 1)}
    steps = _fixed_point(relations, coords, sides)
    if jacobian:
        steps.append(_jacobian(coords, sides, averages))
    steps += [*_limits(relations, coords), late_step(model)]
    return FixedPointDerivation(
        tuple(steps),
        coords.unknowns,
        forms,
        closed(equations),
        closed(boundary_equations(relations, coords, relations.gain)),
    )


def self_consistent_equations(relations: StationaryRelations, coords: Chart) -> dict[str, Eq]:
    """Return the two equations for the chart's unknowns, with m, q and φ left as symbols."""
    values = _in_chart(relations, coords)
    return {
        "response": equal(relations.response_equation.xreplace(values), 0),
        "mean": equal((relations.mean_equation - relations.field).xreplace(values) + _field(relations), 0),
    }


def boundary_equations(relations: StationaryRelations, coords: Chart, gain: Expr) -> dict[str, Eq]:
    """Return the condition of each boundary that has a short form, with m, q and φ left as symbols."""
    values, parts = _in_chart(relations, coords), relations.parts
    lines = {}
    if _has_consensus(relations):
        free, in_v = relations.consensus_equation.as_independent(relations.v, as_Add=True)
        lines["consensus"] = equal(free + sympy.factor(in_v).xreplace({relations.v: gain}), 0)
    if parts.mirrored and parts.bias != 0:
        lines["ordering"] = equal(gain * relations.susceptibility.xreplace(values), 1)
    lines["instability"] = equal((1 - relations.replicon).xreplace(values), 1)
    lines["half"] = equal(relations.phi, S.Half)
    if not relations.open_side:
        lines["majority"] = equal(-coords.high, 0)
        lines["polarisation"] = equal(relations.marginal[relations.phi], S.Half)
    elif relations.far_gain is not None and not relations.far_gain.has(sympy.nan):
        lines["divergence"] = _divergence(relations, *_wide_moments(relations))
    return lines


def _wide_moments(relations: StationaryRelations) -> list[Expr]:
    """Return the first two moments in units of a width that dwarfs the bias and the centre's place."""
    return [gathered(average((DELTA0 + relations.z) ** order, relations.z, low=-DELTA0)) for order in (1, 2)]


def _divergence(relations: StationaryRelations, first: Expr, second: Expr) -> Eq:
    return equal(relations.far_gain * first, DELTA0 * sympy.sqrt(relations.process.noise * second))


def _fixed_point(
    relations: StationaryRelations, coords: Chart, sides: Mapping[Symbol, Expr]
) -> list[DerivationStep]:
    parts, values = relations.parts, _in_chart(relations, coords)
    state = Verbatim("x*", r"x^\star")
    unclipped = parts.centre + (_field(relations) + sympy.sqrt(relations.noise) * relations.z) / relations.v
    averages = short_forms(relations) | {
        relations.chi: relations.susceptibility.xreplace(values),
        Symbol("variance"): relations.q - (parts.m - parts.centre) ** 2,
    }
    return [
        DerivationStep(
            "A fixed point",
            "Every individual comes to rest and forgets the start. C tends to q, the integral of G to the "
            "susceptibility, and the noise to a constant, written with a normal variable z. "
            "Away from the bounds the force vanishes.",
            (equal(0, relations.force),),
            assumed=True,
        ),
        DerivationStep(
            "The stationary state",
            "The zero of the force attracts if it lies between the bounds, and else the nearer bound. "
            "So the state is the following, clipped to the bounds, where v is the restoring slope less the "
            "Onsager reaction. The last line defines the two unknowns.",
            (
                equal(relations.v, relations.stiffness),
                equal(state, unclipped),
                equal(state, coords.origin + coords.width * (coords.direction * DELTA0 + relations.z)),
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


def _jacobian(coords: Chart, sides: Mapping[Symbol, Expr], averages: Mapping[Symbol, Expr]) -> DerivationStep:
    outer = (
        equal(partial(name, variable), side.diff(variable))
        for name, side in sides.items()
        for variable in (*coords.unknowns, *averages)
        if side.has(variable)
    )
    inner = (
        equal(partial(symbol, unknown), gathered(form.diff(unknown)))
        for symbol, form in averages.items()
        for unknown in coords.unknowns
    )
    note = "The chain rule gives it from the partial derivatives of the equations and of the averages."
    return DerivationStep("The Jacobian", note, (*outer, *inner))


def _limits(relations: StationaryRelations, coords: Chart) -> list[DerivationStep]:
    square = Verbatim("<dx^2>", r"\langle \delta x^2 \rangle")
    right_side, solution = (side.xreplace({MEAN_SQUARE: square}) for side in relations.fluctuation)
    has_cases = relations.gain.has(Choice)
    gain = fresh(relations.model, "g") if has_cases else relations.gain
    lines = boundary_equations(relations, coords, gain)
    steps = [
        DerivationStep(
            "Stability",
            "Weak white noise of unit strength moves the moderates, who pass it on to each other. At low "
            "frequency the response stays finite while the replicon is positive, which is the inequality. A "
            "shift of the mean must decay too, which ends where the Jacobian is singular. The last two lines "
            "hold on the instability.",
            (
                equal(square, right_side),
                equal(square, solution),
                sympy.Gt(relations.replicon, 0, evaluate=False),
                *(equal(symbol, value) for symbol, value in relations.marginal.items()),
            ),
        )
    ]
    if "consensus" in lines:
        premises = [equal(term, 0) for term in (relations.offset, relations.parts.bias) if term != 0]
        note = (
            "With no bias and no force at the centre, the width can shrink to zero. The tails then vanish "
            "faster than any power, everyone is a moderate, and the unclipped mean is the mean. The two "
            "equations reduce to the first two lines, and together to the third."
        )
        if has_cases:
            note += " Here g is the slope of the force in m at the centre, on the steeper side of a kink."
        if premises:
            note += " The rest is what that takes of the parameters."
        steps.append(
            DerivationStep(
                "The consensus line",
                note,
                (
                    equal(relations.consensus_equation, 0),
                    equal(relations.v, gain),
                    lines["consensus"],
                    *premises,
                ),
            )
        )
    if "divergence" in lines:
        moments = [fresh(relations.model, name) for name in ("w_1", "w_2")]
        steps.append(
            DerivationStep(
                "Divergence",
                "As the width grows without limit, only the two moments are left in the mean equation.",
                (_divergence(relations, *moments),),
            )
        )
    if "polarisation" in lines:
        steps.append(
            DerivationStep(
                "The polarisation line",
                "If the share of moderates kept its marginal value in the unstable phases, it would pass one "
                "half here. This is an estimate.",
                (lines["polarisation"],),
                assumed=True,
            )
        )
    return steps


def _has_consensus(relations: StationaryRelations) -> bool:
    """Return whether consensus exists, at least for some values of the model's own parameters."""
    parts = relations.parts
    inside = (
        not (parts.centre - parts.lower).is_nonpositive and not (parts.upper - parts.centre).is_nonpositive
    )
    is_regular = not sympy.Tuple(relations.offset, relations.gain).has(S.ComplexInfinity, S.NaN)
    return (
        inside
        and is_regular
        and all(each == 0 or each.free_symbols for each in (relations.offset, parts.bias))
    )


def _field(relations: StationaryRelations) -> Expr:
    """Return `relations.field` in m, with the model's own terms as they were written."""
    return relations.force.xreplace({relations.parts.x: relations.parts.centre, relations.z: S.Zero})


def _in_chart(relations: StationaryRelations, coords: Chart) -> dict[Expr, Expr]:
    centre = relations.parts.centre
    return {
        relations.v: sympy.sqrt(relations.noise) / coords.width,
        relations.y: coords.width
        * (coords.direction * DELTA0 + sympy.factor((coords.origin - centre) / coords.width)),
        relations.shift: relations.parts.m - centre,
    }
