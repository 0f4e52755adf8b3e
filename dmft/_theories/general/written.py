"""The population that the solvers average, with its formulas put as a reader wants them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from string import ascii_lowercase

import sympy
from sympy import Expr, S, Symbol

from dmft._averages.nodes import NormalAverage, Root
from dmft._model.community import Community
from dmft._model.model import Model
from dmft._model.symbolic import Units
from dmft._symbolic.program import Program, in_order
from dmft._symbolic.special import Choice, IfPositive, Magnitude, NormalCDF, NormalWeighted, Power
from dmft._theories.general.individual import IndividualDynamics, zero_of
from dmft._theories.general.population import MeanFields, RestingPopulation
from dmft._theories.general.rest import CavityField, RestPiece, RestState
from dmft._theories.process_steps import weighted_integrand
from dmft._theories.steps import CDF, PDF, AngleBrackets, equal
from dmft._theories.symbols import fresh

Integrand = Callable[[RestPiece], Expr | int]
_KINKS = (sympy.Abs, sympy.Max, sympy.Min, sympy.sign)
_CLOSED_ORDERS = 3  # of orders 0, 1 and 2, which have closed forms


class WrittenPopulation(RestingPopulation):
    """A group whose fields and draws stay symbols, and whose averages are only written down.

    Attributes
    ----------
    parts, label
        The group as it was typed, and its name.
    weights
        For each of the model's means, the factor before the group's average.
    in_motion, as_typed
        The formulas with their kinks as they were typed: with the auxiliary variables free, and at rest.
    constants
        The kinks that no individual passes as its field changes. They need no cases, so they get names.
    kappa
        The symbol of the degree, if that differs between the members.
    integrands
        The integrand of each average that has been asked for.
    """

    convergence = S.One

    def __init__(
        self, model: Model, community: Community, index: int, fields: MeanFields, kappa: Expr
    ) -> None:
        self.model, self.parts = model, community.groups[index]
        self.label, static = self.parts.name, self.parts.static
        split = [weighted_integrand(mean.integrands[index], self.parts) for mean in community.means]
        self.weights, averaged = [each[0] for each in split], tuple(each[1] for each in split)
        observed = tuple(each.xreplace(self.parts.at_rest) for each in averaged)

        kinks = sympy.Tuple(static.force, static.output, *observed).atoms(*_KINKS)
        names = {kink: sympy.Dummy(real=True) for kink in kinks if not kink.has(static.x, static.input)}
        self.constants = {name: kink for kink, name in names.items()}
        parts = replace(static, varied={}, centre=None, units=Units())
        means = tuple(
            replace(mean, integrands=(each.xreplace(names),), origins=(S.Zero,), unit=S.One)
            for mean, each in zip(community.means, observed, strict=True)
        )
        named = parts.with_formulas(lambda formula: formula.xreplace(names))
        self.formulas = IndividualDynamics.of(replace(community, groups=(named,), means=means))
        self.as_typed = replace(self.formulas, force=static.force, output=static.output, observed=observed)
        self.in_motion = replace(
            self.formulas, force=self.parts.force, output=self.parts.output, observed=averaged
        )

        self.z = fresh(model, "z", real=True)
        self.h, self.field_mean, self.reaction, self.response = (
            self.symbol(name, real=True) for name in ("H", "H_0", "R", "rho")
        )
        self.spread = S.Zero if (fields.noise, fields.bias) == (0, 0) else self.symbol("s", positive=True)
        self.kappa = kappa if parts.degree and parts.degree.width != 0 else None
        super().__init__(Program(), parts, self.formulas, fields, community.mean_degree)
        self.rest = RestState(self.program, self.formulas, CavityField(self.z, self.h, S.Zero, self.reaction))
        self.integrands: dict[Symbol, Integrand] = {}

    def symbol(self, name: str, **assumptions: bool) -> Symbol:
        """Return a symbol of this group."""
        return fresh(self.model, name, self.label, **assumptions)

    def average(self, integrand: Integrand) -> Expr:
        """Return a new name for an average, unless it is plainly zero."""
        if all(integrand(piece) == 0 for piece in self.rest.pieces):
            return S.Zero
        name = sympy.Dummy(real=True)
        self.integrands[name] = integrand
        return name

    def single_state(self) -> Expr:
        """Return 1, since the steps assume that there is no fold."""
        return S.One

    def _variance(self) -> Expr:
        return self.average(lambda piece: piece.x**2) - self.mean**2

    def written(self, formula: Expr | int) -> Expr:
        """Return a step of the program in SymPy's own functions. A state that is implicit stays x."""
        known = {self.draws.degree: self.kappa} if self.kappa else {}
        for symbol, step in in_order([S(formula)], self.program.steps.get).items():
            known.setdefault(symbol, self.formulas.x if isinstance(step, Root) else step.xreplace(known))
        return _readable(S(formula).xreplace(known)).xreplace(self.constants)

    def by_cases(self, part: Callable[[RestPiece], Expr], pieces: Sequence[RestPiece] | None = None) -> Expr:
        """Return a part of the state, case by case. The most involved case comes last, and needs no test."""
        cases = []
        pieces = self.rest.pieces if pieces is None else pieces
        for piece in sorted(pieces, key=lambda piece: (not piece.bound, len(piece.sides))):
            tests = (self.written(t) > 0 if positive else self.written(t) <= 0 for t, positive in piece.sides)
            cases.append((_as_fraction(self.written(part(piece))), sympy.And(*tests)))
        *tested, (last, _) = cases
        if all(value == last for value, _ in tested):
            return last
        return sympy.Piecewise(*tested, (last, True), evaluate=False)


class WrittenAverages:
    """Writes a population's averages in angle brackets, or worked out as far as they can be."""

    def __init__(self, population: WrittenPopulation) -> None:
        self._population = population
        self._edges: dict[Expr, Symbol] = {}
        self._moments: dict[tuple[Expr, Expr], dict[Symbol, Expr]] = {}
        limits = [self._limits(piece) for piece in population.rest.pieces]
        #: The limits of z in each piece, if the fields at which all pieces meet are known.
        self._ranges = [each for each in limits if each] if all(limits) else None
        as_typed = population.as_typed
        self._anyone = RestPiece((), as_typed.x, as_typed.output, population.response, individual=as_typed)
        self._degree = [population.kappa] if population.kappa else []
        self._drawn = (*self._degree, *population.parts.varied)

    def short(self, formula: Expr) -> Expr:
        """Return a formula with each average in angle brackets."""
        return self._with(formula, lambda integrand: AngleBrackets(self._written(integrand, self._anyone)))

    def long(self, formula: Expr) -> Expr:
        """Return a formula with each average over z in closed form or as an integral."""

        def worked_out(integrand: Integrand) -> Expr:
            given_draws = sympy.Add(*self._terms(integrand))
            return (
                AngleBrackets(given_draws.collect(self._degree), *self._drawn) if self._drawn else given_draws
            )

        return self._with(formula, worked_out)

    def definitions(self) -> list[sympy.Eq]:
        """Return the values of z at which the cases meet, and the moments that have been used."""
        population, edges = self._population, self._edges if self._ranges else {}
        return [
            *(
                equal(name, (field - population.field_mean) / population.spread)
                for field, name in edges.items()
            ),
            *(
                equal(name, forms[name])
                for forms in self._moments.values()
                for name in sorted(forms, key=str)
            ),
        ]

    def notes(self) -> list[str]:
        """Return what a reader must know of the notation."""
        notes = []
        if self._ranges and self._edges:
            notes.append("Its distribution function is cdf. The range of z splits where the cases meet.")
        if self._population.formulas.held and not self._ranges:
            notes.append("A step function picks out each share.")
        if self._moments:
            notes.append("Each w is a first or second moment of z, from an edge of its range.")
        if self._drawn:
            notes.append("What each individual draws is averaged last, and stands below the bracket.")
        return notes

    def _with(self, formula: Expr, write: Callable[[Integrand], Expr]) -> Expr:
        known = self._population.integrands
        return formula.xreplace({name: write(known[name]) for name in formula.free_symbols & known.keys()})

    def _written(self, integrand: Integrand, piece: RestPiece) -> Expr:
        return self._population.written(integrand(piece))

    def _limits(self, piece: RestPiece) -> tuple[Expr, Expr] | None:
        """Return the values of z between which a piece holds, if they are known."""
        population = self._population
        if population.spread == 0:
            return None
        lower, upper = [-S.Infinity], [S.Infinity]
        for t, positive in piece.sides:
            t = population.written(t)
            field, slope = zero_of(t, population.h), t.diff(population.h)
            if field is None or t.has(population.formulas.x) or not (slope.is_positive or slope.is_negative):
                return None
            ends = lower if bool(slope.is_positive) == positive else upper
            ends.append(sympy.expand(field))
        # Without a fold, the Onsager reaction cannot change the order of the edges.
        bare = {end.xreplace({population.reaction: S.Zero}): end for end in (*lower, *upper)}
        low = sympy.Max(*(key for key, end in bare.items() if end in lower))
        high = sympy.Min(*(key for key, end in bare.items() if end in upper))
        if low not in bare or high not in bare:
            return None
        if population.formulas.kinks and not (high - low).is_extended_positive:
            return None
        return self._edge(bare[low]), self._edge(bare[high])

    def _edge(self, field: Expr) -> Expr:
        if field.is_infinite:
            return field
        return self._edges.setdefault(field, self._population.symbol(f"z_{len(self._edges) + 1}", real=True))

    def _indicator(self, piece: RestPiece) -> Expr:
        steps = (self._population.written(side.inward) for side in piece.sides)
        return sympy.Mul(*map(sympy.Heaviside, steps))

    def _terms(self, integrand: Integrand) -> Iterator[Expr]:
        population, z = self._population, self._population.z
        general = self._written(integrand, self._anyone)
        if self._ranges is None:
            if general.is_number:  # a share, which only the cases can tell
                general = sum(integrand(piece) * self._indicator(piece) for piece in population.rest.pieces)
            whole_line = sympy.Integral(general * PDF(z), (z, -S.Infinity, S.Infinity))
            yield general if population.spread == 0 else whole_line
            return
        for piece, (low, high) in zip(population.rest.pieces, self._ranges, strict=True):
            closed = self._closed(self._written(integrand, piece), low, high)
            yield sympy.Integral(general * PDF(z), (z, low, high)) if closed is None else closed

    def _closed(self, integrand: Expr, low: Expr, high: Expr) -> Expr | None:
        """Return the average of a polynomial in the field, by the moments about an edge of its range."""
        population, field = self._population, self._population.h
        if integrand.has(population.formulas.x) or not integrand.is_polynomial(field):
            return None
        if integrand.diff(field, _CLOSED_ORDERS) != 0:
            return None
        edge = next((end for end in (low, high) if not end.is_infinite), S.Zero)
        at_edge = {field: next((h for h, name in self._edges.items() if name == edge), population.field_mean)}
        terms = []
        for order in range(_CLOSED_ORDERS):
            factor = sympy.factor(integrand.diff(field, order).xreplace(at_edge) / sympy.factorial(order))
            if factor != 0:
                moment = self._moment(order, edge, low, high)
                terms.append(
                    sympy.Mul(
                        *map(_positive_first, sympy.Mul.make_args(factor)), population.spread**order, moment
                    )
                )
        return sympy.Add(*terms)

    def _moment(self, order: int, edge: Expr, low: Expr, high: Expr) -> Expr:
        """Return the average of a power of z - `edge` over a range, or a name for it."""
        # The two forms of a moment differ only in rounding.
        plain = [
            S(moment)
            .replace(IfPositive, lambda _, first, second: first if high.is_infinite else second)
            .replace(NormalCDF, CDF)
            .replace(NormalWeighted, lambda t, factor: factor * PDF(t))
            for moment in NormalAverage.moments(low, high)
        ]
        if order == 0 or edge == 0:
            return plain[order]
        names = self._moments.setdefault((low, high), {})
        letter = ("", *ascii_lowercase[1:])[list(self._moments).index((low, high))]
        terms = (sympy.binomial(order, k) * (-edge) ** (order - k) * plain[k] for k in range(order + 1))
        form = sympy.Add(*terms)
        densities, shares = sympy.expand(form).as_independent(CDF, as_Add=True)
        name = self._population.symbol(f"w_{order}{letter}", real=True)
        names[name] = sympy.factor(shares) + sympy.collect(densities, list(sympy.ordered(form.atoms(PDF))))
        return name


def _readable(formula: Expr) -> Expr:
    def chosen(choice: Expr) -> Expr:
        t, above, below = choice.args
        # The other side is an empty range, or a state that does not attract.
        if isinstance(t, Magnitude) or below is S.NaN:
            return above
        return sympy.Piecewise((above, t > 0), (below, True))

    formula = formula.replace(lambda part: isinstance(part, Choice), chosen).replace(Magnitude, sympy.Abs)
    formula = formula.replace(Power, lambda base, power, logs: base**power * sympy.log(base) ** logs)
    # Such a power stands only at a bound that holds, where the rate is finite.
    return formula.replace(lambda part: part.is_Pow and part.base == 0, lambda _: S.Zero)


def _positive_first(factor: Expr) -> Expr:
    """Return a factor with a denominator such as R - 1 written as 1 - R."""
    base, power = factor.as_base_exp()
    is_backwards = power.is_Integer and power < 0 and base.is_Add and base.as_coeff_Add()[0] < 0
    return (-1) ** power * (-base) ** power if is_backwards else factor


def _as_fraction(formula: Expr) -> Expr:
    """Return a formula over one denominator, with no minus sign in front if the denominator can take it."""
    if formula.is_number or formula.has(sympy.Piecewise):
        return formula
    top, bottom = sympy.fraction(sympy.together(formula) if formula.is_Add else formula)
    bottom = min(bottom, sympy.expand(bottom), key=sympy.count_ops)
    constant = top.as_coeff_Add()[0]
    if bottom.is_Add and (constant < 0 or (constant == 0 and top.could_extract_minus_sign())):
        top, bottom = -top, -bottom
    return top / bottom
