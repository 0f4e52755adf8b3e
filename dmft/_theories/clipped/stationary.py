"""The stationary state of the effective process: its self-consistency, its stability and its limits.

Everything is derived from the process. For dx/dt = g(x) [u(m) - k x + Σ z_ij (x_j - c) + h] it comes to

    x* = clip(c + y + r z)                       Eqs. (6) and (7)
    v = k - Γσ²χ                                 the slope k, less the Onsager reaction
    χ = φ/v                                      the susceptibility, Eq. (C1)
    v y = u(m) - k c + μ (m - c)                 the mean equation
    v r = √(σ²q + s²)                            the width, Eq. (10)
    replicon = 1 - σ²φ/v²                        it vanishes in Eq. (D4)

The first two together are the response equation. See docs/theory.md, "Fixed points".
"""

from functools import cached_property, lru_cache

import sympy
from sympy import Expr, S

from dmft._averages.gaussian import average
from dmft._model.identities import vanishes
from dmft._model.model import Model
from dmft._symbolic.real import real_form
from dmft._symbolic.special import Choice, ContinuousChoice, Magnitude
from dmft._theories.process import GAMMA, MU, SIGMA, effective_process
from dmft._theories.symbols import fresh

#: The mean square of the deviations from a fixed point.
MEAN_SQUARE = sympy.Symbol("<dx^2>")
_BESIDE = sympy.Rational(1, 10**100)  # a step off the centre, which only picks the side of a kink


class StationaryRelations:
    """The relations between the order parameters, before any Gaussian average is put in.

    Attributes
    ----------
    shift
        The symbol of m - c.
    noise
        σ²q + s², the variance of the frozen noise and the quenched field together.
    onsager_reaction
        Γσ²χ, the factor with which an individual's own output comes back to it.
    force
        The force on an individual at x whose normal variable is z.
    stiffness
        k - Γσ²χ, which the symbol v stands for.
    field
        The force at the centre and with no noise, as a function of `shift`.
    susceptibility
        φ/v, the average response to a constant field.
    response_equation, mean_equation
        The residuals, which vanish at a fixed point.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.parts = model, model.symbolic
        self.process = process = effective_process(model)
        self.parameters = (MU, SIGMA, GAMMA, *self.parts.parameters)
        self.z, self.y, self.shift = (fresh(model, name, real=True) for name in ("z", "y", "shift"))
        self.q, self.chi, self.phi, self.v, self.r = (
            fresh(model, name, positive=True) for name in ("q", "chi", "phi", "v", "width")
        )
        x, centre = process.x, self.parts.centre

        self.noise = process.noise * self.q + process.bias**2
        self.onsager_reaction = process.memory * self.chi
        self.force = (
            process.mean_force.xreplace({process.M: self.parts.m})
            + self.onsager_reaction * process.output
            + sympy.sqrt(self.noise) * self.z
        )
        self.stiffness = -self.force.diff(x)
        self.field = _tidy(
            self.force.xreplace({x: centre, self.z: S.Zero, self.parts.m: centre + self.shift})
        )
        probe = sympy.Dummy(real=True)
        self.susceptibility = self._over_moderates(self._displacement(probe).diff(probe))
        self.response_equation = self.v - self.stiffness.xreplace({self.chi: self.susceptibility})
        self.mean_equation = self.mean_equation_in(self.field)

    def mean_equation_in(self, field: Expr) -> Expr:
        """Return the residual of the equation for the mean, given the field on it."""
        return field - self.v * self.y

    def _displacement(self, probe: Expr) -> Expr:
        """Return how far the zero of the force moves when `probe` is added to it."""
        # The force is linear in x, so one Newton step is exact. The last factor calls its stiffness v.
        return -probe * sympy.cancel(self.stiffness / self.force.diff(self.process.x)) / self.v

    def _over_moderates(self, value: Expr) -> Expr:
        """Average what is `value` between the bounds and 0 at them, where a small push moves nobody."""
        low, high = sympy.Dummy(real=True), sympy.Dummy(real=True)
        return self.phi * sympy.factor(average(value, self.z, low, high) / average(S.One, self.z, low, high))

    @cached_property
    def fluctuation(self) -> tuple[Expr, Expr]:
        """⟨δx²⟩ = φ (σ²⟨δx²⟩ + 1)/v² under weak white noise: that right side, and its solution, Eq. (D3)."""
        from_others, white = sympy.Dummy(real=True), sympy.Dummy(real=True)
        # The others' fluctuations come back as noise, as their outputs do in the effective process.
        moved = self._displacement(sympy.sqrt(self.process.noise * MEAN_SQUARE) * from_others + white)
        right_side = self._over_moderates(sympy.factor(average(average(moved**2, from_others), white)))
        return right_side, _only_root(MEAN_SQUARE - right_side, MEAN_SQUARE)

    @property
    def rate_unit(self) -> Expr:
        """The unit of the slope k. Rates are measured in it, since searches compare them with numbers."""
        return self.parts.units.input / self.parts.units.x

    @cached_property
    def replicon(self) -> Expr:
        """1 - σ²φ/v²: one minus the gain of a fluctuation that goes once round the population."""
        right_side, _ = self.fluctuation
        return 1 - right_side.diff(MEAN_SQUARE)

    @cached_property
    def marginal(self) -> dict[Expr, Expr]:
        """The values at which the replicon vanishes: v = k/(1 + Γ), and φ = v²/σ², which is Eq. (11)."""
        phi = _only_root(self.replicon, self.phi)
        v = _only_root(self.response_equation.xreplace({self.phi: phi}), self.v)
        return {self.v: v, self.phi: sympy.factor(phi.xreplace({self.v: v}))}

    @cached_property
    def edges(self) -> dict[int, Expr]:
        """The finite bounds, measured from the centre, by their side: -1 or 1."""
        bounds = {1: self.parts.upper, -1: self.parts.lower}
        return {side: sympy.expand(x - self.parts.centre) for side, x in bounds.items() if not x.is_infinite}

    @cached_property
    def size(self) -> Expr:
        """A typical distance in x."""
        if self.open_side:
            return sympy.sqrt(self.parts.units.x**2 + self.edges[-self.open_side] ** 2)
        return self.parts.upper - self.parts.lower

    @cached_property
    def offset(self) -> Expr:
        """The force on a population that sits at the centre. Consensus needs it to vanish."""
        return self._near(self.field, S.Zero, -1 if self.edges.get(1) == 0 else 1)

    @cached_property
    def is_balanced(self) -> bool:
        """Whether a state can have its mean at the centre at every μ, as it can in a mirrored model."""
        return self.parts.mirrored or (
            not self.open_side and sympy.expand(self.edges[1] + self.edges[-1]) == 0 and self.offset == 0
        )

    @cached_property
    def is_odd(self) -> bool:
        """Whether the model is mirrored, or would be with another mobility."""
        image = self.field.xreplace({self.shift: -self.shift})
        return self.parts.mirrored or (self.is_balanced and vanishes(self.field + image))

    @cached_property
    def is_linear(self) -> bool:
        """Whether the field is linear in the mean."""
        return not self.slope_in_mean.has(self.shift)

    @cached_property
    def is_scale_free(self) -> bool:
        """Whether the constant in the field only sets the size of the states, so that none folds."""
        at_centre = self.edges.get(-self.open_side) == 0
        is_fed = bool((self.open_side * self.offset).is_nonnegative)
        return at_centre and is_fed and self.is_linear and self.parts.bias == 0

    @cached_property
    def slope_in_mean(self) -> Expr:
        """The slope of the field in the mean, μ + u'(m)."""
        return real_form(self.field).diff(self.shift)

    @cached_property
    def gain(self) -> Expr:
        """That slope at the centre. At a kink it is the steeper one, which decides the stability."""
        below, above = self.gain_towards(-1), self.gain_towards(1)
        return above if below == above or below is S.NaN or above is S.NaN else sympy.Max(below, above)

    def gain_towards(self, side: int) -> Expr:
        """Return the slope of the field on one side of the centre."""
        if not self.field.has(sympy.Abs, sympy.sign, sympy.Max, sympy.Min):
            return self._near(self.field.diff(self.shift), S.Zero, side)
        if self.offset == 0 and self.field.has(sympy.sign):
            return _limit(self.field / self.shift, self.shift, S.Zero, side)

        def on_this_side(t: Expr, above: Expr, below: Expr) -> Expr:
            at, slope = (each.xreplace({self.shift: S.Zero}) for each in (t, t.diff(self.shift)))
            return Choice(at + side * _BESIDE * slope, above, below)

        slope = self.slope_in_mean.replace(Magnitude, lambda t: ContinuousChoice(t, t, -t)).replace(
            Choice, on_this_side
        )
        value = slope.xreplace({self.shift: S.Zero})
        if value.has(S.ComplexInfinity, S.NaN):
            return _limit((self.field - self.offset) / self.shift, self.shift, S.Zero, side)
        return value

    def outward_force(self, side: int) -> Expr:
        """Return the outward force on a population that sits at a bound and feels no noise."""
        edge = self.edges[side]
        return side * (self._near(self.field, edge, -side) - self.parts.slope * edge)

    def _near(self, function: Expr, shift: Expr, side: int) -> Expr:
        """Return a function's value at a mean, or where it has a pole, its limit from one side."""
        value = function.xreplace({self.shift: shift})
        return _limit(function, self.shift, shift, side) if value.has(S.ComplexInfinity, S.NaN) else value

    @cached_property
    def consensus_equation(self) -> Expr:
        """v² - kv + Γσ²: the response equation once the width is 0 and everyone is a moderate."""
        return sympy.expand(self.v * self.response_equation.xreplace({self.phi: average(S.One, self.z)}))

    @cached_property
    def consensus_discriminant(self) -> Expr:
        """Negative where the memory is so strong that `consensus_equation` has no real root."""
        return sympy.discriminant(self.consensus_equation, self.v)

    @cached_property
    def consensus_stiffness(self) -> Expr:
        """The root v of `consensus_equation` that becomes the bare slope as the disorder vanishes."""
        return self.consensus_root(sympy.sqrt(self.consensus_discriminant))

    def consensus_root(self, root_of_discriminant: Expr) -> Expr:
        """Return that root, given what stands for the square root in it."""
        square, linear, _ = sympy.Poly(self.consensus_equation, self.v).all_coeffs()
        return (root_of_discriminant - linear) / (2 * square)

    @cached_property
    def consensus_marginal_stiffness(self) -> Expr:
        """The v at which the replicon of consensus vanishes."""
        return _only_root(self.replicon.xreplace({self.phi: S.One}), self.v)

    @cached_property
    def open_side(self) -> int:
        """The direction in which x is unbounded, or 0."""
        if self.parts.upper.is_infinite:
            return 1
        return -1 if self.parts.lower.is_infinite else 0

    @cached_property
    def far_gain(self) -> Expr | None:
        """The limit of field/shift as the mean runs away, if it is finite."""
        if not self.open_side:
            return None
        gain = sum(
            self._far_slope(*term.as_independent(self.shift, as_Add=False))
            for term in sympy.Add.make_args(self.field)
        )
        return None if gain is S.NaN else gain

    def _far_slope(self, factor: Expr, shape: Expr) -> Expr:
        """Return that limit for one term, or NaN. Parameters within `shape` are taken to be positive."""
        base, power = shape.as_base_exp()
        if not power.is_number and base.diff(self.shift) == self.open_side:
            slope = Choice(1 - power, 0, Choice(power - 1, _runs_away(factor), self.open_side))
            return factor * slope
        positive = {each: sympy.Dummy(positive=True) for each in shape.free_symbols - {self.shift}}
        far = self.open_side * S.Infinity

        def prevailing(extreme: Expr) -> Expr:
            chosen, *others = extreme.args
            for other in others:
                is_larger = _limit(other - chosen, self.shift, far, -self.open_side).is_extended_positive
                if is_larger is None:
                    return extreme
                if is_larger == isinstance(extreme, sympy.Max):
                    chosen = other
            return chosen

        smooth = shape.xreplace(positive).replace(
            lambda part: isinstance(part, sympy.Max | sympy.Min), prevailing
        )
        slope = _limit(smooth / self.shift, self.shift, far, -self.open_side)
        if slope.has(S.Infinity, -S.Infinity, S.NaN):
            return _runs_away(factor)
        return factor * slope.xreplace({dummy: each for each, dummy in positive.items()})


def _runs_away(factor: Expr) -> Expr:
    """Return the far slope of a term that outgrows the mean: it has none, unless its factor is zero."""
    return Choice(abs(factor), S.NaN, 0)


@lru_cache(maxsize=32)
def stationary(model: Model) -> StationaryRelations:
    """Return the stationary theory of a model."""
    return StationaryRelations(model)


def _only_root(equation: Expr, unknown: Expr) -> Expr:
    """Solve an equation that has one root of the unknown's sign. `solve` would take long to simplify it."""
    roots = sympy.solve(equation, unknown, simplify=False, check=False)
    (root,) = (each for each in roots if not (unknown.is_positive and each.is_nonpositive))
    return sympy.factor(root)


def _tidy(expression: Expr) -> Expr:
    """Cancel the constants of a sum, which would otherwise cost digits near the centre."""
    return sympy.expand(expression, power_exp=False, power_base=False, log=False)


def _limit(function: Expr, variable: sympy.Symbol, place: Expr, side: int) -> Expr:
    """Return the limit from one side, or NaN if there is none or SymPy cannot tell."""
    try:
        value = sympy.limit(function, variable, place, "+" if side > 0 else "-")
    except (NotImplementedError, ValueError, TypeError, AttributeError, sympy.PoleError):
        return S.NaN
    return S.NaN if value.has(sympy.AccumBounds, sympy.Limit, S.ComplexInfinity, sympy.I) else value
