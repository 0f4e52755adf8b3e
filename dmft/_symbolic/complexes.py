"""Complex values as pairs of real formulas, since every backend computes in real numbers."""

from __future__ import annotations

from dataclasses import dataclass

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

    def __rmul__(self, other: Expr | int) -> Complex:
        return self * other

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


def as_complex(value: Complex | Expr | int) -> Complex:
    """Return a value that may be real as a `Complex`."""
    return value if isinstance(value, Complex) else Complex(S(value))
