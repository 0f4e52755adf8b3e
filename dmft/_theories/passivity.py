"""Two theorems that settle every frequency at once, from averages at zero frequency.

Both need a response of one sign, a ≥ 0. For Re λ ≥ 0 the real part c of χ(λ) then lies between 0 and χ(0),
and no individual responds more than it does at zero frequency under the Onsager reaction κΓσ²c. The two
values 0 and χ(0) are called the ends.

**The bulk** fails first at ω = 0 if Γ ≥ 0, since |χ| ≤ χ(0). For Γ < 0, Re χ = ⟨κ|ρ|² Re 1/ρ⟩ keeps
σ²⟨κ²|ρ|²⟩ below 1 if that holds at one end c, and there everyone has d ≥ (1 + Γ) κσ²c a.

**No outlier grows** if every collective mode loses more than it feeds itself. Multiply its equation by the
conjugate of o' δx/∂f/∂input, and average. The loss is then a positive form in δx, and the supply a form Q in
a few averages of δx, whose weights have the Gram matrix G under the loss. So the eigenvalues of GQ must be
below 1. Both forms are linear in c, which leaves the ends to check.
"""

from collections.abc import Sequence

import sympy
from sympy import Expr, S

from dmft._symbolic.complexes import Complex
from dmft._symbolic.special import IfPositive
from dmft._theories.process import GAMMA
from dmft._theories.response import FrequencyResponse, LinearisedDynamics, LinearisedIndividual, Weight

#: The ends, as multiples of χ(0).
ENDS = (1, 0)


def response_at(dynamics: LinearisedDynamics, end: int) -> FrequencyResponse:
    """Return the static response under the Onsager reaction of one end."""
    return FrequencyResponse(dynamics, S.Zero, Complex(end * dynamics.reaction))


def least_restoring(dynamics: LinearisedDynamics, end: int) -> Expr:
    """Return what d/a must not fall below at this end c: κΓσ²c, or for Γ < 0, κ(1 + Γ)σ²c."""
    let = dynamics.program.let
    return let(
        dynamics.degree
        * let(IfPositive(-GAMMA, 1 + GAMMA, GAMMA) * dynamics.sigma**2 * end * dynamics.susceptibility)
    )


def exceptions(dynamics: LinearisedDynamics, end: int) -> Expr:
    """Return the share of the individuals that have a < 0, or d/a below `least_restoring`."""
    least = least_restoring(dynamics, end)

    def is_exception(individual: LinearisedIndividual) -> Expr:
        return IfPositive(
            -individual.gain, 1, IfPositive(least * individual.gain - individual.restoring, 1, 0)
        )

    return dynamics.average(is_exception)


def supply(dynamics: LinearisedDynamics, end: int) -> Sequence[Expr]:
    """Return GQ at one end, row by row."""
    response, let = response_at(dynamics, end), dynamics.program.let
    weights: dict[str, Weight] = {name: dynamics.weights[name] for name in dynamics.forces}
    form = {("mean_output", "mean_output"): dynamics.mu}
    if "width" in weights:
        form["width", "reaction"] = form["reaction", "width"] = (1 + GAMMA) / 2
        form["width", "width"] = -GAMMA * end * _widening(response)
    for mean in dynamics.shared_names:
        weights["mean_slope"] = lambda individual: (
            individual.output_slope * individual.shared_slopes[0] / individual.input_slope
        )
        form[mean, "mean_slope"] = form["mean_slope", mean] = S.Half

    def gram(first: str, second: str) -> Expr:
        def weight(individual: LinearisedIndividual) -> Expr:
            return let(
                weights[first](individual)
                * weights[second](individual)
                * individual.input_slope
                / individual.output_slope
            )

        return response.average(weight).real

    return [
        sympy.Add(*(gram(row, inner) * value for (inner, last), value in form.items() if last == column))
        for row in weights
        for column in weights
    ]


def _widening(static: FrequencyResponse) -> Expr:
    """Return ⟨(κσ/s)² ρ⟩ at zero frequency, if its real part is proportional to that of χ.

    If not, it is still not negative. So it can be left out of the supply, unless Γ is negative.
    """
    dynamics = static.dynamics
    if not dynamics.is_noise_even:
        return IfPositive(-GAMMA, S.NaN, 0)
    return static.average(lambda individual: dynamics.noise_ratio**2 * individual.gain).real
