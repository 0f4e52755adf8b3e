"""The average over the couplings, and the effective process of one individual that it leaves.

For the opinion model this leads from Eq. (2) to Eq. (4) of J. W. Baron, Phys. Rev. E 104, 044309 (2021).
"""

from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol

from dmft._averages.gaussian import cumulant
from dmft._model.model import Model
from dmft._model.schema import COUPLINGS

MU, SIGMA, GAMMA = (each.symbol for each in COUPLINGS)


@dataclass(frozen=True)
class EffectiveProcess:
    """dx/dt = mobility * force, with input = mean O(t) + memory ∫ G(t, t') output(t') dt' + η(t) + h.

    O is the mean of the output, C its correlation and G its response to η, each weighted by `kappa`.

    Attributes
    ----------
    x, M, input
        The symbols of the individual's state, of its plain mean, and of what the others contribute.
    kappa
        The symbol of the individual's degree over the mean degree, or 1 without a network.
    mobility, force, output, mean, memory
        The terms above. The force may hold the model's varied parameters.
    noise
        The covariance of η is `noise` times C(t, t').
    bias
        The standard deviation of the quenched field h.
    mean_force
        In the clipped family, the force when the input is `mean` O alone, in x and M. Otherwise None.
    """

    x: Symbol
    M: Symbol
    input: Symbol
    kappa: Expr
    mobility: Expr
    force: Expr
    output: Expr
    mean: Expr
    memory: Expr
    noise: Expr
    bias: Expr
    mean_force: Expr


@dataclass(frozen=True)
class PairAverage:
    """The average of exp(-i (z_ij A + z_ji B)) over one pair of individuals is exp(`exponent`).

    The pair is linked with probability `chance`, and then has the `couplings`.
    """

    size: Symbol
    degrees: tuple[Expr, Expr]
    chance: Expr
    sources: tuple[Symbol, Symbol]
    couplings: tuple[Expr, Expr]
    exponent: Expr


def is_taken(model: Model, name: str) -> bool:
    """Return whether the model has a parameter that would be typeset as `name` is."""
    return name.replace("_", "") in (own.replace("_", "") for own in (*model.parameters, *model.varied))


def fresh(model: Model, name: str, **assumptions: bool) -> Symbol:
    """Return a symbol called `name`, primed if the model has a parameter of that name."""
    return Symbol(f"{name}'" if is_taken(model, name) else name, **assumptions)


def average_pair(model: Model) -> PairAverage:
    """Average over a pair of couplings with mean μ/d, variance σ²/d and correlation Γ, for large d."""
    size = fresh(model, "N", positive=True)
    degree, degrees = size, (sympy.S.One, sympy.S.One)
    if model.network:
        degree = fresh(model, "d", positive=True)
        degrees = fresh(model, "kappa_i", positive=True), fresh(model, "kappa_j", positive=True)
    chance = degrees[0] * degrees[1] * degree / size
    first, second, forward, backward = (fresh(model, n, real=True) for n in ("xi_1", "xi_2", "A_ij", "A_ji"))
    mixed = GAMMA * first + sympy.sqrt(1 - GAMMA**2) * second
    z_ij, z_ji = (MU / degree + SIGMA * normal / sympy.sqrt(degree) for normal in (first, mixed))
    # The cumulant of a linked pair is of order 1/d, so log(1 + chance (exp(cumulant) - 1)) is their product.
    linked = cumulant(-sympy.I * (z_ij * forward + z_ji * backward), (first, second))
    return PairAverage(
        size, degrees, chance, (forward, backward), (z_ij, z_ji), sympy.expand(chance * linked)
    )


def effective_process(model: Model) -> EffectiveProcess:
    """Read the effective process off the pair average.

    Summed over the pairs, the term in A_ij acts as a mean force, the term in A_ij² as Gaussian noise,
    and the term in A_ij A_ji as the retarded Onsager reaction: the individual's own past, sent back by the
    others' response.
    """
    pair, parts = average_pair(model), model.symbolic
    kappa = fresh(model, "kappa", positive=True) if model.network else sympy.S.One
    # The partner's degree goes into the averages O, C and G.
    own = dict(zip(pair.degrees, (kappa, sympy.S.One), strict=True))
    terms = sympy.Poly(pair.size * pair.exponent.xreplace(own), *pair.sources)
    forward, backward = pair.sources
    state, mean = fresh(model, "M", real=True), sympy.I * terms.coeff_monomial(forward)
    force = parts.force.xreplace({parts.m: state})
    mean_input = mean * parts.output.xreplace({parts.x: state})
    return EffectiveProcess(
        x=parts.x,
        M=state,
        input=parts.input,
        kappa=kappa,
        mobility=parts.mobility,
        force=force,
        output=parts.output,
        mean=mean,
        memory=-terms.coeff_monomial(forward * backward),
        noise=-2 * terms.coeff_monomial(forward**2),
        bias=parts.bias,
        mean_force=force.xreplace({parts.input: mean_input}) if parts.clipped else None,
    )
