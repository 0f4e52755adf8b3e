"""Arnoldi's iteration on the linearised equations of motion, which it never forms as a matrix."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim._kernels import Vector
from sim._kernels.jit import address_of, helper, kernel, summation
from sim._kernels.pool import ThreadPool, share
from sim._kernels.products import Indices, Matrix, add_quick_product, span_of
from sim._kernels.system import STOP
from sim._kernels.vectors import assign, clear, dot

Singles = NDArray[np.float32]

_PRODUCT, _PACK, _PACKED_PRODUCT = range(3)

# A vector that keeps less than the first share of its length is orthogonalised again. Below the second it
# is lost in rounding: the basis then spans an invariant subspace.
_CANCELLED, _LOST = 0.1, 1e-14


class Operator(NamedTuple):
    """The matrix ``diag(left) z[owners, owners] diag(right) + drift.T @ weights``, and a sparse one.

    That has the entry ``own[k, a]`` in row a and column ``partners[k, a]``. The symmetric part can be taken
    only if no individual owns two of the variables.
    """

    senders: Indices  # the owners, each once
    owners: Indices
    left: Vector
    right: Vector
    drift: Vector
    weights: Vector
    own: Vector
    partners: Indices


class KrylovProducts(NamedTuple):
    """What the threads share. They set `pulled` to ``z @ sent``.

    The symmetric part of a dense matrix is instead packed into `triangle`, which is quicker to read. Its
    product with `singles` is the sum of the rows of `parts`: one for each block, so that it has one order.
    """

    matrix: Matrix
    operator: Operator
    sent: Vector
    pulled: Vector
    triangle: Singles
    singles: Singles
    parts: Singles


class Krylov(NamedTuple):
    """Row j of `basis` is a polynomial q_j of the operator, applied to row 0. `values[j]` is q_j(0).

    Row j of `recurrence` is column j of the Hessenberg matrix.
    """

    basis: Vector
    recurrence: Vector
    values: Vector


@kernel
def extend(
    pool: ThreadPool,
    products: KrylovProducts,
    krylov: Krylov,
    span: tuple[int, int],
    enough: float,
    symmetric: int,
    signals: Vector,
) -> int:
    """Take the steps in `span` until |q(0)| reaches `enough`, and return how many have been taken in all.

    With `symmetric`, use the operator's symmetric part, and stop also once that shows a positive eigenvalue.
    """
    basis, values = krylov.basis, krylov.values
    if products.triangle.size and span[0] == 0:
        share(pool, address_of(products), _PACK)
    for step in range(span[0], span[1]):
        new, column = basis[step + 1], krylov.recurrence[step]
        _apply(pool, products, symmetric, basis[step], new)
        first = max(step - 1, 0) if symmetric else 0
        before = math.sqrt(dot(new, new))
        length = _orthogonalise(basis, first, step + 1, column)
        if length < _CANCELLED * before:
            length = _orthogonalise(basis, first, step + 1, column)
        value = -dot(column[: step + 1], values[: step + 1])
        if not length > _LOST * before:
            values[step + 1] = math.inf if value > 0.0 else -math.inf
            return step + 1
        column[step + 1], values[step + 1] = length, value / length
        for i in range(new.size):
            new[i] /= length
        if abs(values[step + 1]) >= enough or (symmetric and value <= 0.0) or signals[STOP] != 0.0:
            return step + 1
    return span[1]


def work(context: Any, job: int, block: int) -> None:
    """Do one block's part of a job. `context` points to the `KrylovProducts`."""
    products = context[0]
    if job == _PACK:
        _pack(products, block)
    elif job == _PACKED_PRODUCT:
        _packed_product(products, block)
    else:
        first, stop = span_of(products.matrix, products.sent.size, block)
        pulled = products.pulled[first:stop]
        clear(pulled)
        add_quick_product(products.matrix, block, products.sent, products.operator.senders, pulled)


@helper
def _apply(pool: ThreadPool, products: KrylovProducts, symmetric: int, v: Vector, out: Vector) -> None:
    _, owners, left, right, drift, weights, own, partners = products.operator
    if products.triangle.size:
        assign(products.singles, v)
        share(pool, address_of(products), _PACKED_PRODUCT)
        clear(out)
        for block in range(len(products.parts)):
            for a in range(v.size):
                out[a] += products.parts[block, a]
    else:
        clear(products.sent)
        for a in range(v.size):
            products.sent[owners[a]] += right[a] * v[a]
        share(pool, address_of(products), _PRODUCT)
        for a in range(v.size):
            out[a] = left[a] * products.pulled[owners[a]]
        if symmetric:
            _average_with_transpose(products, v, out)
    transposed = 0.5 if symmetric else 0.0
    for k in range(len(drift)):
        there, back = (1.0 - transposed) * dot(weights[k], v), transposed * dot(drift[k], v)
        for a in range(v.size):
            out[a] += drift[k, a] * there + weights[k, a] * back
    for k in range(len(own)):
        for a in range(v.size):
            out[a] += own[k, a] * v[partners[k, a]]


@helper
def _pack(products: KrylovProducts, block: int) -> None:
    """Fill a block's rows of the symmetric part, below the diagonal. Rows are dealt out in turn."""
    matrix, (inside, left, right) = products.matrix, products.operator[1:4]
    for a in range(block, inside.size, len(products.parts)):
        row, there = products.triangle[a * (a - 1) // 2 :], matrix.dense[inside[a]]
        b = 0
        for other in range(len(matrix.pulls)):
            back, first = matrix.pulls[other, inside[a]], other * matrix.width
            while b < a and inside[b] < first + matrix.width:
                i, c = np.uint32(inside[b]), np.uint32(b)
                row[c] = 0.5 * (
                    left[a] * there[i] * right[c] + left[c] * back[np.uint32(i - first)] * right[a]
                )
                b += 1


@summation
def _packed_product(products: KrylovProducts, block: int) -> None:
    v, out = products.singles, products.parts[block]
    clear(out)
    for a in range(block, v.size, len(products.parts)):
        row, own, total = products.triangle[a * (a - 1) // 2 :], v[a], np.float32(0.0)
        for b in range(a):
            total += row[b] * v[b]
            out[b] += row[b] * own
        out[a] += total


@helper
def _average_with_transpose(products: KrylovProducts, v: Vector, out: Vector) -> None:
    """Make a product with a sparse matrix into that with its symmetric part."""
    matrix, (inside, left, right), pulling = products.matrix, products.operator[1:4], products.pulled
    clear(pulling)
    for a in range(v.size):
        row, back = slice(matrix.starts[inside[a]], matrix.starts[inside[a] + 1]), left[a] * v[a]
        columns, values = matrix.columns[row], matrix.values[row]
        for entry in range(values.size):
            pulling[np.uint32(columns[entry])] += back * values[entry]
    for a in range(v.size):
        out[a] = 0.5 * (out[a] + right[a] * pulling[inside[a]])


@summation
def _orthogonalise(basis: Vector, first: int, last: int, column: Vector) -> float:
    """Take from row `last` its parts along the rows from `first` on, and return the length that is left."""
    new = basis[last]
    for row in range(first, last):
        old = basis[row]
        part = dot(old, new)
        column[row] += part
        for i in range(new.size):
            new[i] -= part * old[i]
    return math.sqrt(dot(new, new))
