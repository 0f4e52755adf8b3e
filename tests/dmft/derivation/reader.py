"""Evaluates what a derivation prints with plain quadrature, as a reader would."""

import itertools
import math
from functools import cache

import numpy as np
import sympy
from scipy import optimize, special

from dmft._theories.steps import CDF, PDF, AngleBrackets, Drawn

NODES, WEIGHTS = np.polynomial.legendre.leggauss(120)


def pdf(z):
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


FUNCTIONS = {CDF: special.ndtr, PDF: pdf, sympy.tanh: np.tanh, sympy.Abs: np.abs}
FUNCTIONS |= {
    sympy.Add: lambda *terms: sum(terms),
    sympy.Mul: lambda *factors: math.prod(factors),
}
FUNCTIONS |= {sympy.Pow: np.power, sympy.Max: np.maximum, sympy.Min: np.minimum, sympy.And: np.logical_and}
FUNCTIONS |= {sympy.Gt: np.greater, sympy.Le: np.less_equal, sympy.Lt: np.less, sympy.Ge: np.greater_equal}
FUNCTIONS |= {sympy.Heaviside: np.heaviside}


name_of = cache(str)


@cache
def as_number(formula):
    return float(formula) if formula.is_number else None


def by_name(equations):
    return {str(each.lhs): each.rhs for each in equations if each.is_Equality and each.lhs != 0}


def vanishing(equations):
    return [each.rhs for each in equations if each.lhs == 0]


@cache
def suffix_of(formula):
    """Return the group that a formula is about."""
    labels = {
        each.label
        for symbol in formula.free_symbols
        for each in (symbol, *getattr(symbol, "symbols", ()))
        if hasattr(each, "label")
    }
    (label,) = labels or {""}
    return f"_{label}" if label else ""


class Reader:
    """Knows the printed steps and the bounds, and nothing else of the model."""

    def __init__(self, derivation):
        self.steps = steps = {step.title: step.equations for step in derivation.steps}
        groups = derivation.model.community.groups
        self.suffixes = [f"_{group.name}" if group.name else "" for group in groups]
        self.bounds = {
            end: (group.lower, group.upper) for end, group in zip(self.suffixes, groups, strict=True)
        }
        self.forces = dict(zip(self.suffixes, vanishing(steps["A fixed point"]), strict=True))
        self.laws = {
            each.lhs.as_coeff_Mul()[1]: each for each in steps["The model"] if isinstance(each, Drawn)
        }
        self.unknowns = [name for name in derivation.symbols if name not in derivation.model.parameters][:-3]
        self.own = {name: float(value) for name, value in derivation.model.parameters.items()}
        self.equations = by_name(steps["The self-consistent equations"])
        self.modes = by_name(steps["Collective modes"])

        self.defined = {f"x{end}": sympy.Symbol("the root") for end in self.suffixes}
        self.defined |= {name: x for name, x in by_name(steps["The model"]).items() if name.startswith("o")}
        for title in ("A fixed point", "The stationary state", "The averages", "The bulk at every frequency"):
            self.defined |= by_name(steps[title])
        self.defined |= {name: x for name, x in self.equations.items() if name not in self.unknowns}
        for end in self.suffixes:
            field, reaction, output = sympy.symbols([f"H{end}", f"R{end}", f"o{end}"])
            self.defined[f"input{end}"] = field + reaction * output
            self.defined[f"dx{end}"] = self.modes[f"dx{end}"]
        self.defined.setdefault("o", self.defined.get("o(x)"))

    def value(self, formula, known, group=""):
        if (number := as_number(formula)) is not None:
            return number
        if formula.is_Symbol and formula.name == "the root":
            return self.root(known, group)
        if formula.is_Symbol:
            if formula.name not in known:
                group = formula.name[1:] if formula.name[1:] in self.suffixes else ""
                known[formula.name] = self.value(self.defined[formula.name], known, group)
            return known[formula.name]
        if isinstance(formula, AngleBrackets):
            body, *drawn = formula.args
            if drawn:
                return self.over_draws(drawn, known, lambda at: self.value(body, at))
            if name_of(formula) in self.defined:
                return self.value(self.defined[name_of(formula)], known)
            return self.over_responders(body, known)
        if isinstance(formula, sympy.Integral):
            low, high = (self.value(end, known) for end in formula.limits[0][1:])
            return self.integral(low, high, known, lambda at: self.value(formula.function, at))
        if isinstance(formula, sympy.Piecewise):
            *tested, (last, _) = formula.args
            tests, values = ([self.value(case[part], known, group) for case in tested] for part in (1, 0))
            return np.select(tests, values, self.value(last, known, group))
        return FUNCTIONS[getattr(formula, "plain", formula.func)](
            *(self.value(each, known) for each in formula.args)
        )

    def root(self, known, group=""):
        low, high = (np.clip(float(bound), -50, 50) for bound in self.bounds[group])
        for name in ("H", "R"):
            self.value(sympy.Symbol(name + group), known)
        for _ in range(55):
            middle = (low + high) / 2
            is_above = self.value(self.forces[group], known | {f"x{group}": middle}) > 0
            low, high = np.where(is_above, middle, low), np.where(is_above, high, middle)
        return low

    @staticmethod
    def integral(low, high, known, integrand):
        low, high = np.clip([low, high], -8, 8)
        return (
            (high - low)
            / 2
            * np.sum(WEIGHTS * integrand(known | {"z": low + (high - low) * (NODES + 1) / 2}))
        )

    def over_draws(self, symbols, known, function):
        return sum(
            np.prod([weight for *_, weight in draw]) * function(known | {name: x for name, x, _ in draw})
            for draw in itertools.product(*(self.drawn(self.laws[each]) for each in symbols))
        )

    @staticmethod
    @cache
    def drawn(law):
        scale, symbol = law.lhs.as_coeff_Mul()
        values = np.array(law.rhs.args, dtype=float) / float(scale)
        weights = np.full(len(values), 1 / len(values))
        if law.rhs.func.__name__ == "uniform":
            nodes, weights = np.polynomial.legendre.leggauss(8)
            values, weights = values.mean() + np.ptp(values) / 2 * nodes, weights / 2
        return [(symbol.name, *pair) for pair in zip(values, weights, strict=True)]

    def over_responders(self, body, known):
        """Average over those of one group who are above its lower bound, if it has one."""
        group = suffix_of(body)
        example = self.defined[f"<x{group}>"]
        drawn = example.args[1:] if isinstance(example, AngleBrackets) else ()

        def over_z(given):
            if f"s{group}" not in self.defined:
                return self.value(body, given)
            low = -8 if self.bounds[group][0].is_infinite else self.value(sympy.Symbol(f"z_1{group}"), given)
            return self.integral(low, 8, given, lambda at: pdf(at["z"]) * self.value(body, at))

        return self.over_draws(drawn, known, over_z)

    def solve(self, given, guess):
        """Return `given` with the unknowns that solve the self-consistent equations."""
        formulas = self.steps["The self-consistent equations"][: len(self.unknowns)]

        def residuals(values):
            known = self.own | given | dict(zip(self.unknowns, values, strict=True))
            return [self.value(each.lhs, known) - self.value(each.rhs, known) for each in formulas]

        found = optimize.root(residuals, [guess(name) for name in self.unknowns], tol=1e-12)
        assert np.abs(found.fun).max() < 1e-9
        return self.own | given | dict(zip(self.unknowns, found.x, strict=True))

    def replicon(self, title, known):
        """Return the left side of a step's inequality."""
        *equations, inequality = self.steps[title]
        rows = [each.rhs for each in equations if str(each.lhs).startswith("Lambda")]
        if rows:
            matrix = self.matrix(rows, [f"v{end}" for end in self.suffixes], known)
            known = known | {"Lambda": np.linalg.eigvals(matrix).real.max()}
        return self.value(inequality.lhs, dict(known)).real

    def matrix(self, formulas, names, known):
        """Return the coefficients of formulas that are linear in `names`."""
        columns = (dict(zip(names, unit, strict=True)) for unit in np.eye(len(names)))
        return np.array([[self.value(each, known | column) for each in formulas] for column in columns]).T

    def at_rate(self, known, rate):
        """Return `known` with a rate, and with the susceptibilities there."""
        names = [f"chi{end}(lambda)" for end in self.suffixes]
        known = known | {"lambda": rate} | dict.fromkeys(names, 0.5 + 0j)
        for _ in range(200):
            new = {name: self.value(self.defined[name], dict(known)) for name in names}
            if all(abs(new[name] - known[name]) < 1e-11 for name in names):
                return known
            known |= {name: (known[name] + 3 * new[name]) / 4 for name in names}
        raise AssertionError("The susceptibilities do not converge.")

    def mode_equations(self):
        """Return the amplitudes of a mode, and what vanishes if they are those of one."""
        equations = [each for each in self.steps["Collective modes"] if not str(each.lhs).startswith("dx")]
        multipliers = [f"d{name}" for name in self.unknowns if name not in self.equations]
        names = [str(each.lhs) for each in equations if each.lhs != 0]
        return [*names, *multipliers], [each.lhs - each.rhs for each in equations]
