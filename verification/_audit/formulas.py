"""The paper's formulas, as it prints them. Equations are numbered as in arXiv:2105.06123."""

from verification._audit.identities import Formula

_PLUS, _MINUS = "erf((Delta0 + Delta1)/sqrt(2))", "erf((Delta0 - Delta1)/sqrt(2))"
_V = "(1 - gamma*sigma^2*chi)"
_DENSITY = "exp({sign}(x - mode)^2/(2*spread^2))/(phi*sqrt(2*pi*spread^2))"
_M_START = (
    "1/2 + ((exp(-(Delta0 + Delta1)^2/2) - exp(-(Delta0 - Delta1)^2/2))/sqrt(2*pi)"
    f" + Delta0/2*({_PLUS} - {_MINUS}))/(2*Delta1)"
)
_Q_START = (
    "(-exp(-(Delta0 + Delta1)^2/2)/sqrt(2*pi)"
    "*(Delta0*(exp(2*Delta0*Delta1) - 1) + Delta1*(exp(2*Delta0*Delta1) + 1))"
    f" + (1 + Delta0^2)/2*({_PLUS} - {_MINUS}))/(4*Delta1^2)"
)
_WINDOW = "Delta0 - Delta1, Delta0 + Delta1"

FORMULAS = (
    Formula("mean_force", "Eq. (4)", "force", "m - x + mu*(m - 1/2)"),
    Formula("memory", "Eq. (4)", "memory", "gamma*sigma^2"),
    Formula("noise", "Eq. (4)", "noise", "sigma"),
    Formula(
        "response_definition",
        "Eq. (4)",
        "chi",
        "slope/sqrt(q)",
        corrected="slope/(sigma*sqrt(q))",
        statement="G = <δx/δη>, so that χ = <∂x*/∂z>/√q at a fixed point.",
        correction="G is the response to ση: G = <δx/δ(ση)>. Eq. (8) already uses it so.",
    ),
    Formula("fixed_point", "Eq. (7)", "f", f"1/2 + ((1 + mu)*(m - 1/2) + sigma*sqrt(q)*z)/{_V}"),
    Formula("chi_average", "Eq. (8)", "chi", "slope/(sigma*sqrt(q))"),
    Formula("m_average", "Eq. (8)", "m", "average(x)"),
    Formula(
        "q_average",
        "Eqs. (8) and (C1)",
        "q",
        "average(x^2)",
        corrected="average((x - 1/2)^2)",
        statement="q = <x*²>.",
        correction="q = <(x* − 1/2)²>, as in Eqs. (4) and (5) and on the right of Eq. (C1).",
    ),
    Formula("phi_average", "Eq. (8)", "phi", "Phi((1 - mode)/spread) - Phi(-mode/spread)"),
    Formula("phi0_average", "Eq. (8)", "phi0", "1 - Phi(mode/spread)"),
    Formula("phi1_average", "Eq. (8)", "phi1", "1 - Phi((1 - mode)/spread)"),
    Formula("variance", "Section V A", "average((x - m)^2)", "q - (m - 1/2)^2"),
    Formula(
        "density",
        "Eq. (9)",
        "density",
        _DENSITY.format(sign="--"),
        corrected=_DENSITY.format(sign="-"),
        statement="The density of moderates is proportional to exp[−(−(x − m′)²)/(2Σ²)].",
        correction="The exponent has one minus sign: −(x − m′)²/(2Σ²).",
    ),
    Formula("density_mode", "Eq. (10)", "mode", f"1/2 + (1 + mu)*(m - 1/2)/{_V}"),
    Formula("density_width", "Eq. (10)", "spread^2", f"sigma^2*q/{_V}^2"),
    Formula("instability_phi", "Eqs. (11) and (D6)", "critical_phi", "1/(sigma^2*(1 + gamma)^2)"),
    Formula("logit_rate", "Eqs. (A1) and (A2)", "logit_rate", "1"),
    Formula("logit_output", "Eq. (A2)", "logit_output", "(1 - exp(-y))/(2*(1 + exp(-y)))"),
    Formula(
        "rate_at_zero",
        "Eq. (B1)",
        "rate0",
        "(1 - chi*phi*sigma^2)*f",
        corrected=f"{_V}*f",
        statement="A deviation from x = 0 grows at the rate (1 − χφσ²) f(z).",
        correction="The factor is 1 − Γσ²χ, throughout Appendix B. Its conclusions stand.",
    ),
    Formula(
        "rate_at_one",
        "Eq. (B1)",
        "rate1",
        "(1 - chi*phi*sigma^2)*(1 - f)",
        corrected=f"{_V}*(1 - f)",
        statement="A deviation from x = 1 grows at the rate (1 − χφσ²)(1 − f(z)).",
        correction="The factor is 1 − Γσ²χ here too.",
    ),
    Formula("chi_equation", "Eq. (C1)", "chi", f"phi/{_V}"),
    Formula(
        "m_integral",
        "Eq. (C1)",
        "m",
        f"1/2 + sigma*sqrt(q)/{_V}*gaussian(Delta0 - z, {_WINDOW}) + (phi1 - phi0)/2",
    ),
    Formula(
        "q_integral",
        "Eq. (C1)",
        "q",
        f"sigma^2*q/{_V}^2*gaussian((Delta0 - z)^2, {_WINDOW}) + (phi1 + phi0)/4",
    ),
    Formula("delta0", "Eq. (C2)", "Delta0", "(1 + mu)*(m - 1/2)/(sigma*sqrt(q))"),
    Formula("delta1", "Eq. (C2)", "Delta1", f"{_V}/(2*sigma*sqrt(q))"),
    Formula("phi0_integral", "Eq. (C3)", "phi0", "gaussian(1, Delta0 + Delta1, oo)"),
    Formula("phi1_integral", "Eq. (C3)", "phi1", "gaussian(1, -oo, Delta0 - Delta1)"),
    Formula("phi_integral", "Eq. (C3)", "phi", f"gaussian(1, {_WINDOW})"),
    Formula("sigma_equation", "Eq. (C4)", "sigma", "(1 + mu)*(m - 1/2)/(sqrt(q)*Delta0)"),
    Formula("gamma_equation", "Eq. (C4)", "gamma", "(1 - 2*sigma*sqrt(q)*Delta1)/(sigma^2*chi)"),
    Formula(
        "m_closed_form",
        "Eq. (C5)",
        "m",
        f"{_M_START} + (1 - {_PLUS} + {_MINUS})/4",
        corrected=f"{_M_START} + ({_PLUS} + {_MINUS})/4",
        statement="The last term of m(Δ0, Δ1) is (1 − Erf₊ + Erf₋)/4, where Erf± = Erf((Δ0 ± Δ1)/√2).",
        correction="The last term is (Erf₊ + Erf₋)/4.",
    ),
    Formula(
        "q_closed_form",
        "Eq. (C5)",
        "q",
        f"{_Q_START} + (1 + {_PLUS} + {_MINUS})/8",
        corrected=f"{_Q_START} + (2 - {_PLUS} + {_MINUS})/8",
        statement="The last term of q(Δ0, Δ1) is (1 + Erf₊ + Erf₋)/8.",
        correction="The last term is (2 − Erf₊ + Erf₋)/8.",
    ),
    Formula("chi_closed_form", "Eq. (C5)", "chi", "phi/(2*sigma*sqrt(q)*Delta1)"),
    Formula("phi_closed_form", "Eq. (C5)", "phi", f"({_PLUS} - {_MINUS})/2"),
    Formula("phi0_closed_form", "Eq. (C5)", "phi0", f"(1 - {_PLUS})/2"),
    Formula("phi1_closed_form", "Eq. (C5)", "phi1", f"(1 + {_MINUS})/2"),
    Formula("fluctuations", "Eq. (D3) at ω = 0", "fluctuation", f"1/({_V}^2/phi - sigma^2)"),
    Formula("instability_condition", "Eq. (D4)", "margin", f"1 - phi*sigma^2/{_V}^2"),
    Formula(
        "instability_factors", "Eq. (D5)", f"{_V}^2 - phi*sigma^2", f"{_V}*(1 - (1 + gamma)*sigma^2*chi)"
    ),
    Formula("instability_chi", "Eq. (D6)", "critical_chi", "1/((1 + gamma)*sigma^2)"),
)
