"""Determinants and spectral radii as steps of a program, at a cost that is polynomial in the size."""

from collections.abc import Sequence
from functools import cache
from types import MappingProxyType

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from dmft._symbolic.complexes import Complex
from dmft._symbolic.program import Binder, Program
from dmft._symbolic.special import least_of

Rows = Sequence[Sequence[Complex]]
RealRows = Sequence[Sequence[Expr]]

_LARGEST_EXPANDED = 4  # beyond this size the 2^n minors cost more than a numerical determinant
_IN_FLOATS = MappingProxyType({"array": "dmft._symbolic.matrices_in_floats"})
_IN_ALL = MappingProxyType(_IN_FLOATS | dict.fromkeys(("ball", "proof"), "dmft._symbolic.matrices_in_balls"))
_NO_VARIABLE = sympy.Dummy()


class _OfMatrix(Binder):
    """A routine of numbers alone: the size n, whether the entries are complex, and whole matrices by rows."""

    @classmethod
    def of(cls, program: Program, rows: Rows) -> Expr:
        """Return the node as a step of `program`."""
        is_complex = any(entry.imag != 0 for row in rows for entry in row)
        entries = [
            part for row in rows for entry in row for part in (entry.parts if is_complex else [entry.real])
        ]
        return program.let(cls(0, _NO_VARIABLE, len(rows), int(is_complex), *entries))

    @property
    def inside(self) -> tuple[Expr, ...]:
        """Nothing."""
        return ()


class _Determinant(_OfMatrix):
    """The real part of a determinant. Each further matrix is a direction in which it is differentiated."""

    routine, modules = "real_determinant", _IN_ALL

    def derivative(self, program: Program, variable: Symbol) -> Expr:
        """Add the matrix's change as a direction. The result is linear in each of the others."""
        head, entries = self.args[:4], self.args[4:]
        length = int(head[2] ** 2 * (1 + head[3]))
        terms = []
        for start in range(0, len(entries), length):
            change = [program.diff(entry, variable) for entry in entries[start : start + length]]
            if any(each != 0 for each in change):
                kept = entries[:start] + entries[start + length :] if start else entries
                terms.append(self.func(*head, *kept, *change))
        return sympy.Add(*terms)


class _ImaginaryDeterminant(_Determinant):
    routine = "imaginary_determinant"


class _PerronRoot(_OfMatrix):
    """The spectral radius ρ of an irreducible matrix B with no negative entry."""

    routine, modules = "spectral_radius", _IN_ALL

    def derivative(self, program: Program, variable: Symbol) -> Expr:
        """Differentiate det(ρ - B) = 0, of which ρ is a simple root."""
        size, entries, root = int(self.args[2]), self.args[4:], program.let(self)
        shift = sympy.Dummy(real=True)
        rows = [
            [Complex(shift * int(i == j) - entries[i * size + j]) for j in range(size)] for i in range(size)
        ]
        polynomial = determinant(program, rows).real
        pull, slope = (program.at(program.diff(polynomial, each), shift, root) for each in (variable, shift))
        return -pull / slope


class _ProductOfSizes(_OfMatrix):
    """Π (1 + |λ|) over the eigenvalues."""

    routine, modules = "product_of_sizes", _IN_FLOATS


def determinant(program: Program, rows: Rows) -> Complex:
    """Return the determinant. It divides by nothing."""
    if len(rows) <= _LARGEST_EXPANDED:
        return _by_minors(program, rows, sign=-1)
    is_complex = any(entry.imag != 0 for row in rows for entry in row)
    return Complex(
        _Determinant.of(program, rows), _ImaginaryDeterminant.of(program, rows) if is_complex else S.Zero
    )


def real_determinant(program: Program, rows: RealRows) -> Expr:
    """Return the determinant of real entries."""
    return determinant(program, [[Complex(entry) for entry in row] for row in rows]).real


def inverse(program: Program, rows: Rows) -> list[list[Complex]]:
    """Return the inverse of a small matrix, by Cramer's rule."""
    over, places = determinant(program, rows).inverse(program), range(len(rows))

    def entry(i: int, j: int) -> Complex:
        minor = [[rows[row][column] for column in places if column != i] for row in places if row != j]
        return (determinant(program, minor) * over * (-1) ** (i + j)).named(program)

    return [[entry(i, j) for j in places] for i in places]


def identity_minus(program: Program, rows: Rows) -> list[list[Complex]]:
    """Return 1 - the matrix."""
    return [
        [(Complex(sympy.KroneckerDelta(i, j)) - entry).named(program) for j, entry in enumerate(row)]
        for i, row in enumerate(rows)
    ]


def determinant_scale(program: Program, rows: Rows) -> Expr:
    """Return s with |det(1 - matrix) - 1| ≤ s - 1: the sum of the sizes of that determinant's terms."""
    if len(rows) > _LARGEST_EXPANDED:
        return _ProductOfSizes.of(program, rows)
    sizes = [[Complex(-sympy.sqrt(entry.norm)) for entry in row] for row in rows]
    return _by_minors(program, identity_minus(program, sizes), sign=1).real


def spectral_radius(program: Program, rows: RealRows) -> Expr:
    """Return the spectral radius of a matrix with no negative entry, from its irreducible parts."""
    if len(rows) == 1:
        return rows[0][0]
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(
        np.array([[entry != 0 for entry in row] for row in rows]), connection="strong"
    )
    radii = []
    for part in (np.flatnonzero(labels == label).tolist() for label in range(count)):
        block = [[Complex(rows[i][j]) for j in part] for i in part]
        radii.append(_PerronRoot.of(program, block) if len(part) > 1 else block[0][0].real)
    return program.let(-least_of([-radius for radius in radii]))


def _by_minors(program: Program, rows: Rows, sign: int) -> Complex:
    """Expand a determinant, or with `sign` 1 a permanent."""

    @cache
    def minor(columns: tuple[int, ...]) -> Complex:
        total = Complex(S.Zero if columns else S.One)
        for place, column in enumerate(columns):
            rest = minor(columns[:place] + columns[place + 1 :])
            total += rows[-len(columns)][column] * rest * sign**place
        return total.named(program)

    return minor(tuple(range(len(rows))))
