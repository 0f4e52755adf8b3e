import numpy as np
import pytest
import sympy
from scipy.integrate import quad
from sympy import Abs, Heaviside, Max, Min, cosh, erf, erfc, exp, oo, sign, tanh

from verification._formula.closed_averages import closed_form

z, a, c = sympy.symbols("z a c", real=True)
b = sympy.Symbol("b", positive=True)


@pytest.mark.parametrize(
    ("integrand", "low", "high"),
    [
        ((a + b * z) ** 5, -oo, oo),
        ((a - z) ** 2, a - b, a + b),
        (z * exp(a + c * z - b * z**2), c, oo),
        (cosh(a + b * z) ** 2, -oo, oo),
        (z**3 * erfc(a + c * z) * exp(b * z), -oo, oo),
        (Max(0, a + c * z) ** 2, -oo, oo),
        (Max(-b, Min(b, a + z)) ** 2, -oo, oo),
        (Heaviside(b - Abs(a + z)), -oo, oo),
        (Abs(z - a) * sign(z - c), -oo, b),
        (Abs(z), a, c),
    ],
    ids=str,
)
def test_closed_forms_equal_quadrature(integrand, low, high):
    form = closed_form(integrand, z, sympy.S(low), sympy.S(high))
    for values in ({a: 0.4, b: 0.7, c: -1.1}, {a: -1.3, b: 0.5, c: 0.6}):
        ends = [float(np.clip(float(sympy.S(end).subs(values)), -12, 12)) for end in (low, high)]
        plain = sympy.lambdify(
            z, integrand.subs(values) * exp(-(z**2) / 2) / sympy.sqrt(2 * sympy.pi), "math"
        )
        kinks = [float(x.subs(values)) for x in (-a / c, b - a, -b - a, a, c, 0 * a)]
        expected = quad(plain, *ends, points=[x for x in kinks if min(ends) < x < max(ends)], limit=200)[0]
        assert float(form.subs(values)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("integrand", "low"),
    [(tanh(z), -oo), (erf(z) ** 2, -oo), (erf(z), 0), (exp(z**2), -oo), (Abs(z**2 - 1), -oo), (1 / z, 1)],
    ids=str,
)
def test_none_where_no_closed_form_is_known(integrand, low):
    assert closed_form(integrand, z, sympy.S(low)) is None
