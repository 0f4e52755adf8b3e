"""Complex values as pairs of real formulas, since every backend computes in real numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from sympy import Expr, S

from dmft._symbolic.program import Program


@dataclass(frozen=True)
class Complex:
    """`real` + i `imag`."""

    real: Expr
    imag: Expr = S.Zero

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Complex | Expr | int) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    @property
    def parts(self) -> tuple[Expr, Expr]:
        """The real and the imaginary part."""
        return self.real, self.imag

    @property
    def norm(self) -> Expr:
        """The square of the absolute value."""
        return self.real**2 + self.imag**2

    def named(self, program: Program) -> Complex:
        """Return the same value, with each part a step of `program`."""
        return Complex(*map(program.let, self.parts))

    def inverse(self, program: Program) -> Complex:
        """Return 1 over the value."""
        real, imag = self.named(program).parts
        if imag == 0:
            return Complex(program.let(1 / real))
        return (Complex(real, -imag) * program.let(1 / program.let(real**2 + imag**2))).named(program)


def determinant(program: Program, rows: Sequence[Sequence[Complex]], *, sign: int = -1) -> Complex:
    """Expand by minors, which divides by nothing. With `sign` 1 the result is the permanent."""

    @cache
    def minor(columns: tuple[int, ...]) -> Complex:
        total = Complex(S.Zero if columns else S.One)
        for place, column in enumerate(columns):
            rest = minor(columns[:place] + columns[place + 1 :])
            total += rows[-len(columns)][column] * rest * sign**place
        return total.named(program)

    return minor(tuple(range(len(rows))))
