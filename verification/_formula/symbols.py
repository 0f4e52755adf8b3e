"""The kinds of symbols that are not the theory's."""

from typing import Any

import sympy

from dmft._model.names import of_group


class Free(sympy.Symbol):
    """A symbol without a meaning. It may be a variable of an identity, or a quantity that we do not know."""


class Arbitrary(Free):
    """One that may take any value, as the text says."""


class Count(Arbitrary):
    """The index of a recurrence, which takes each of `COUNTS`."""


class Trait(Free):
    """The state of one individual, or a parameter that differs between them."""


class Instances(sympy.Function):
    """Instances(n, a, b, ...) is a for the first of `COUNTS`, b for the second, and so on."""


class AveragedTrait(sympy.Symbol):
    """The same within an average."""


class PopulationMean(sympy.Function):
    """PopulationMean(f, m) is the average of f, in `AveragedTrait`s, at the solution with the mean m."""

    @property
    def free_symbols(self) -> set[sympy.Basic]:
        """All but its variables."""
        return super().free_symbols - self.atoms(AveragedTrait)

    def _sympystr(self, printer: Any) -> str:
        return f"<{printer.doprint(self._shown)}>"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = rf"\left\langle {printer.doprint(self._shown)} \right\rangle"
        return text if exp is None else f"{text}^{{{exp}}}"

    @property
    def _shown(self) -> sympy.Expr:
        names = {each: sympy.Symbol(each.name.lstrip("#"), real=True) for each in self.atoms(AveragedTrait)}
        return self.args[0].xreplace(names)


class Undefined(sympy.Symbol):
    """An instance in which an index would be negative."""


def trait(name: str, group: str) -> Trait:
    """Return what differs between the members of a group. An only group needs no name."""
    return Trait(of_group(name, group), real=True)


def averaged_trait(name: str, group: str = "") -> AveragedTrait:
    """Return the same within an average."""
    return AveragedTrait(trait(name, group).name, real=True)


COUNTS = (1, 2, 3, 4)
#: The state of one individual of an only group, whatever the author calls it.
STATE = Trait("x", real=True)
#: Its degree over the mean degree, its normal variable, and the derivative of its output in the field.
DEGREE, NORMAL, RESPONSE = (Trait(name, real=True) for name in ("κ", "#z", "#rho"))
#: What a point gives a function for, and no number, if it can evaluate a `PopulationMean`.
AVERAGER = sympy.Dummy("averager")
