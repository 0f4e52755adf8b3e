"""The population that the solvers average, with its formulas put as a reader wants them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from string import ascii_lowercase

import sympy
from sympy import Expr, S, Symbol

from dmft._averages.nodes import NormalAverage, Root
from dmft._model.model import Model
from dmft._model.symbolic import Units
from dmft._symbolic.program import Program, in_order
from dmft._symbolic.special import Choice, IfPositive, Magnitude, NormalCDF, NormalWeighted, Power
from dmft._theories.general.individual import IndividualDynamics, zero_of
from dmft._theories.general.population import RestingPopulation
from dmft._theories.general.rest import CavityField, RestPiece, RestState
from dmft._theories.process import MU, SIGMA, effective_process, fresh
from dmft._theories.steps import CDF, PDF, AngleBrackets, equal

Integrand = Callable[[RestPiece], Expr | int]
_MOMENTS = 3  # of orders 0, 1 and 2, which have closed forms


class WrittenPopulation(RestingPopulation):
    """A population whose fields and draws stay symbols, and whose averages are only written down."""

    convergence = S.One

    def __init__(self, model: Model) -> None:
        parts, weighted = (
            replace(model.symbolic, varied={}, centre=None, units=Units()),
            "_kappa" * bool(model.network),
        )
        kinks = parts.force.atoms(sympy.Abs, sympy.Max, sympy.Min, sympy.sign)
        names = {kink: sympy.Dummy(real=True) for kink in kinks if not kink.has(parts.x, parts.input)}
        #: The kinks that no individual passes as its field changes. They need no cases, so they get names.
        self.constants = {name: kink for kink, name in names.items()}
        self.model, self.one = model, IndividualDynamics.of(replace(parts, force=parts.force.xreplace(names)))
        self.z, self.h, self.middle, self.feedback, self.response, signal = (
            fresh(model, name, real=True) for name in ("z", "H", "H_0", "R", "rho", "O")
        )
        self.spread, power = (fresh(model, name, positive=True) for name in ("s", f"q{weighted}"))
        echo = fresh(model, f"chi{weighted}", real=True)
        is_linear = not model.network and zero_of(parts.output, parts.x) is not None
        #: Each unknown, with the name of the average that it must equal.
        self.unknowns = {parts.m: "mean"} if is_linear or parts.force.has(parts.m) else {}
        self.unknowns |= ({} if is_linear else {signal: "signal"}) | {power: "power", echo: "echo"}
        drive = MU * (parts.output.xreplace({parts.x: parts.m}) if is_linear else signal)
        fields = {"drive": drive, "noise": SIGMA * sympy.sqrt(power), "bias": parts.bias, "echo": echo}
        super().__init__(Program(), parts, self.one, m=parts.m, **fields)
        self.rest = RestState(self.program, self.one, CavityField(self.z, self.h, S.Zero, self.feedback))
        #: The integrand of each average that has been asked for.
        self.integrands: dict[Symbol, Integrand] = {}

    def average(self, integrand: Integrand) -> Expr:
        """Return a new name for an average, unless it is plainly zero."""
        if all(integrand(piece) == 0 for piece in self.rest.pieces):
            return S.Zero
        self.integrands[name := sympy.Dummy(real=True)] = integrand
        return name

    def single(self) -> Expr:
        """Return 1, since the steps assume that there is no fold."""
        return S.One

    def _variance(self) -> Expr:
        return self.average(lambda piece: piece.x**2) - self.mean**2

    def written(self, formula: Expr | int) -> Expr:
        """Return a step of the program in SymPy's own functions. A state that is implicit stays x."""
        known = {self.draws.degree: effective_process(self.model).kappa} if self.draws.degree != 1 else {}
        for symbol, step in in_order([S(formula)], self.program.steps.get).items():
            known.setdefault(symbol, self.one.x if isinstance(step, Root) else step.xreplace(known))
        return _readable(S(formula).xreplace(known)).xreplace(self.constants)


def by_cases(people: WrittenPopulation, pieces: Sequence[RestPiece], part: Callable[..., Expr]) -> Expr:
    """Return one part of the state, case by case. The most involved case comes last, and needs no test."""
    cases = []
    for piece in sorted(pieces, key=lambda piece: (not piece.bound, len(piece.sides))):
        tests = (people.written(t) > 0 if positive else people.written(t) <= 0 for t, positive in piece.sides)
        cases.append((_as_fraction(people.written(part(piece))), sympy.And(*tests)))
    if len({value for value, _ in cases}) == 1:
        return cases[0][0]
    return sympy.Piecewise(*cases[:-1], (cases[-1][0], True), evaluate=False)


class WrittenAverages:
    """Writes a population's averages in angle brackets, or worked out as far as they can be."""

    def __init__(self, people: WrittenPopulation) -> None:
        self._people = people
        self._edges: dict[Expr, Symbol] = {}
        self._moments: dict[tuple[Expr, Expr], dict[Symbol, Expr]] = {}
        limits = [self._limits(piece) for piece in people.rest.pieces]
        #: The limits of z in each piece, if the fields at which all pieces meet are known.
        self._ranges = [each for each in limits if each] if all(limits) else None
        self._anyone = RestPiece((), people.one.x, people.model.symbolic.output, people.response)
        self._degree = [*people.written(people.draws.degree).free_symbols]
        self._drawn = (*self._degree, *people.model.symbolic.varied)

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
        people, edges = self._people, self._edges if self._ranges else {}
        return [
            *(equal(name, (field - people.middle) / people.spread) for field, name in edges.items()),
            *(
                equal(name, forms[name])
                for forms in self._moments.values()
                for name in sorted(forms, key=str)
            ),
        ]

    def note(self) -> str:
        """Return what a reader must know of the notation."""
        return (
            "The state depends on z through H. An average over z is an integral, unless it has a closed "
            "form; pdf is the standard normal density."
            + " Its distribution function is cdf." * bool(self._ranges and self._edges)
            + " The range of z splits where the cases meet." * bool(self._ranges and self._edges)
            + " A step function picks out each share." * bool(self._people.one.held and not self._ranges)
            + " Each w is a first or second moment of z, from an edge of its range." * bool(self._moments)
            + " What each individual draws is averaged last, and stands below the bracket."
            * bool(self._drawn)
        )

    def _with(self, formula: Expr, write: Callable[[Integrand], Expr]) -> Expr:
        known = self._people.integrands
        return formula.xreplace({name: write(known[name]) for name in formula.free_symbols & known.keys()})

    def _written(self, integrand: Integrand, piece: RestPiece) -> Expr:
        return self._people.written(integrand(piece))

    def _limits(self, piece: RestPiece) -> tuple[Expr, Expr] | None:
        """Return the fields between which a piece holds, if they are known."""
        people = self._people
        ends: dict[bool, list[Expr]] = {True: [-S.Infinity], False: [S.Infinity]}
        for t, positive in piece.sides:
            t = people.written(t)
            field, slope = zero_of(t, people.h), t.diff(people.h)
            if field is None or t.has(people.one.x) or not (slope.is_positive or slope.is_negative):
                return None
            ends[bool(slope.is_positive) == positive].append(sympy.expand(field))
        # Without a fold, the feedback cannot change the order of the edges.
        plain = {end.xreplace({people.feedback: S.Zero}): end for end in (*ends[True], *ends[False])}
        low, high = (
            extreme(*(key for key, end in plain.items() if end in ends[is_lower]))
            for is_lower, extreme in ((True, sympy.Max), (False, sympy.Min))
        )
        if (
            low not in plain
            or high not in plain
            or (people.one.kinks and not (high - low).is_extended_positive)
        ):
            return None
        return self._edge(plain[low]), self._edge(plain[high])

    def _edge(self, field: Expr) -> Expr:
        if field.is_infinite:
            return field
        return self._edges.setdefault(
            field, fresh(self._people.model, f"z_{len(self._edges) + 1}", real=True)
        )

    def _indicator(self, piece: RestPiece) -> Expr:
        steps = (self._people.written(t if positive else -t) for t, positive in piece.sides)
        return sympy.Mul(*map(sympy.Heaviside, steps))

    def _terms(self, integrand: Integrand) -> Iterator[Expr]:
        people, z = self._people, self._people.z
        general = self._written(integrand, self._anyone)
        if self._ranges is None:
            if general.is_number:  # a share, which only the cases can tell
                general = sum(integrand(piece) * self._indicator(piece) for piece in people.rest.pieces)
            yield sympy.Integral(general * PDF(z), (z, -S.Infinity, S.Infinity))
            return
        for piece, (low, high) in zip(people.rest.pieces, self._ranges, strict=True):
            closed = self._closed(self._written(integrand, piece), low, high)
            yield sympy.Integral(general * PDF(z), (z, low, high)) if closed is None else closed

    def _closed(self, integrand: Expr, low: Expr, high: Expr) -> Expr | None:
        """Return the average of a polynomial in the field, by the moments about an edge of its range."""
        people, field = self._people, self._people.h
        if integrand.has(people.one.x) or not integrand.is_polynomial(field):
            return None
        if integrand.diff(field, _MOMENTS) != 0:
            return None
        edge = next((end for end in (low, high) if not end.is_infinite), S.Zero)
        at_edge = {field: next((h for h, name in self._edges.items() if name == edge), people.middle)}
        terms = []
        for order in range(_MOMENTS):
            factor = sympy.factor(integrand.diff(field, order).xreplace(at_edge) / sympy.factorial(order))
            if factor != 0:
                moment = self._moment(order, edge, low, high)
                terms.append(
                    sympy.Mul(*map(_turned, sympy.Mul.make_args(factor)), people.spread**order, moment)
                )
        return sympy.Add(*terms)

    def _moment(self, order: int, edge: Expr, low: Expr, high: Expr) -> Expr:
        """Return the average of a power of z - `edge` over a range, or a name for it."""
        # The two sides of a seam differ only in rounding.
        side = 0 if high.is_infinite else 1
        plain = [
            S(moment)
            .replace(IfPositive, lambda _, *sides: sides[side])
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
        name = fresh(self._people.model, f"w_{order}{letter}", real=True)
        names[name] = sympy.factor(shares) + sympy.collect(densities, list(sympy.ordered(form.atoms(PDF))))
        return name


def first_sides(formula: Expr) -> Expr:
    """Drop the seams that only guard against rounding and empty ranges."""
    return formula.replace(IfPositive, lambda _, first, second: first)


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


def _turned(factor: Expr) -> Expr:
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
    if bottom.is_Add and (top.could_extract_minus_sign() or top.as_coeff_Add()[0] < 0):
        top, bottom = -top, -bottom
    return top / bottom
