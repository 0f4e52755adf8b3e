"""The paper's formulas, as it prints them. Equations are numbered as in arXiv:2105.06123."""

from verification._audit.identities import PrintedFormula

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
    PrintedFormula("mean_force", "Eq. (4)", "force", "m - x + mu*(m - 1/2)"),
    PrintedFormula("memory", "Eq. (4)", "memory", "gamma*sigma^2"),
    PrintedFormula("noise", "Eq. (4)", "noise", "sigma"),
    PrintedFormula(
        "response_definition",
        "Eq. (4)",
        "chi",
        "slope/sqrt(q)",
        corrected="slope/(sigma*sqrt(q))",
        statement="G = <δx/δη>, so that χ = <∂x*/∂z>/√q at a fixed point.",
        correction="G is the response to ση: G = <δx/δ(ση)>. Eq. (8) already uses it so.",
    ),
    PrintedFormula("fixed_point", "Eq. (7)", "f", f"1/2 + ((1 + mu)*(m - 1/2) + sigma*sqrt(q)*z)/{_V}"),
    PrintedFormula("chi_average", "Eq. (8)", "chi", "slope/(sigma*sqrt(q))"),
    PrintedFormula("m_average", "Eq. (8)", "m", "average(x)"),
    PrintedFormula(
        "q_average",
        "Eqs. (8) and (C1)",
        "q",
        "average(x^2)",
        corrected="average((x - 1/2)^2)",
        statement="q = <x*²>.",
        correction="q = <(x* − 1/2)²>, as in Eqs. (4) and (5) and on the right of Eq. (C1).",
    ),
    PrintedFormula("phi_average", "Eq. (8)", "phi", "Phi((1 - mode)/spread) - Phi(-mode/spread)"),
    PrintedFormula("phi0_average", "Eq. (8)", "phi0", "1 - Phi(mode/spread)"),
    PrintedFormula("phi1_average", "Eq. (8)", "phi1", "1 - Phi((1 - mode)/spread)"),
    PrintedFormula("variance", "Section V A", "average((x - m)^2)", "q - (m - 1/2)^2"),
    PrintedFormula(
        "density",
        "Eq. (9)",
        "density",
        _DENSITY.format(sign="--"),
        corrected=_DENSITY.format(sign="-"),
        statement="The density of moderates is proportional to exp[−(−(x − m′)²)/(2Σ²)].",
        correction="The exponent has one minus sign: −(x − m′)²/(2Σ²).",
    ),
    PrintedFormula("density_mode", "Eq. (10)", "mode", f"1/2 + (1 + mu)*(m - 1/2)/{_V}"),
    PrintedFormula("density_width", "Eq. (10)", "spread^2", f"sigma^2*q/{_V}^2"),
    PrintedFormula("instability_phi", "Eqs. (11) and (D6)", "critical_phi", "1/(sigma^2*(1 + gamma)^2)"),
    PrintedFormula("logit_rate", "Eqs. (A1) and (A2)", "logit_rate", "1"),
    PrintedFormula("logit_output", "Eq. (A2)", "logit_output", "(1 - exp(-y))/(2*(1 + exp(-y)))"),
    PrintedFormula(
        "rate_at_zero",
        "Eq. (B1)",
        "rate0",
        "(1 - chi*phi*sigma^2)*f",
        corrected=f"{_V}*f",
        statement="A deviation from x = 0 grows at the rate (1 − χφσ²) f(z).",
        correction="The factor is 1 − Γσ²χ, throughout Appendix B. Its conclusions stand.",
    ),
    PrintedFormula(
        "rate_at_one",
        "Eq. (B1)",
        "rate1",
        "(1 - chi*phi*sigma^2)*(1 - f)",
        corrected=f"{_V}*(1 - f)",
        statement="A deviation from x = 1 grows at the rate (1 − χφσ²)(1 − f(z)).",
        correction="The factor is 1 − Γσ²χ here too.",
    ),
    PrintedFormula("chi_equation", "Eq. (C1)", "chi", f"phi/{_V}"),
    PrintedFormula(
        "m_integral",
        "Eq. (C1)",
        "m",
        f"1/2 + sigma*sqrt(q)/{_V}*gaussian(Delta0 - z, {_WINDOW}) + (phi1 - phi0)/2",
    ),
    PrintedFormula(
        "q_integral",
        "Eq. (C1)",
        "q",
        f"sigma^2*q/{_V}^2*gaussian((Delta0 - z)^2, {_WINDOW}) + (phi1 + phi0)/4",
    ),
    PrintedFormula("delta0", "Eq. (C2)", "Delta0", "(1 + mu)*(m - 1/2)/(sigma*sqrt(q))"),
    PrintedFormula("delta1", "Eq. (C2)", "Delta1", f"{_V}/(2*sigma*sqrt(q))"),
    PrintedFormula("phi0_integral", "Eq. (C3)", "phi0", "gaussian(1, Delta0 + Delta1, oo)"),
    PrintedFormula("phi1_integral", "Eq. (C3)", "phi1", "gaussian(1, -oo, Delta0 - Delta1)"),
    PrintedFormula("phi_integral", "Eq. (C3)", "phi", f"gaussian(1, {_WINDOW})"),
    PrintedFormula("sigma_equation", "Eq. (C4)", "sigma", "(1 + mu)*(m - 1/2)/(sqrt(q)*Delta0)"),
    PrintedFormula("gamma_equation", "Eq. (C4)", "gamma", "(1 - 2*sigma*sqrt(q)*Delta1)/(sigma^2*chi)"),
    PrintedFormula(
        "m_closed_form",
        "Eq. (C5)",
        "m",
        f"{_M_START} + (1 - {_PLUS} + {_MINUS})/4",
        corrected=f"{_M_START} + ({_PLUS} + {_MINUS})/4",
        statement="The last term of m(Δ0, Δ1) is (1 − Erf₊ + Erf₋)/4, where Erf± = Erf((Δ0 ± Δ1)/√2).",
        correction="The last term is (Erf₊ + Erf₋)/4.",
    ),
    PrintedFormula(
        "q_closed_form",
        "Eq. (C5)",
        "q",
        f"{_Q_START} + (1 + {_PLUS} + {_MINUS})/8",
        corrected=f"{_Q_START} + (2 - {_PLUS} + {_MINUS})/8",
        statement="The last term of q(Δ0, Δ1) is (1 + Erf₊ + Erf₋)/8.",
        correction="The last term is (2 − Erf₊ + Erf₋)/8.",
    ),
    PrintedFormula("chi_closed_form", "Eq. (C5)", "chi", "phi/(2*sigma*sqrt(q)*Delta1)"),
    PrintedFormula("phi_closed_form", "Eq. (C5)", "phi", f"({_PLUS} - {_MINUS})/2"),
    PrintedFormula("phi0_closed_form", "Eq. (C5)", "phi0", f"(1 - {_PLUS})/2"),
    PrintedFormula("phi1_closed_form", "Eq. (C5)", "phi1", f"(1 + {_MINUS})/2"),
    PrintedFormula("fluctuations", "Eq. (D3) at ω = 0", "fluctuation", f"1/({_V}^2/phi - sigma^2)"),
    PrintedFormula("instability_condition", "Eq. (D4)", "margin", f"1 - phi*sigma^2/{_V}^2"),
    PrintedFormula(
        "instability_factors", "Eq. (D5)", f"{_V}^2 - phi*sigma^2", f"{_V}*(1 - (1 + gamma)*sigma^2*chi)"
    ),
    PrintedFormula("instability_chi", "Eq. (D6)", "critical_chi", "1/((1 + gamma)*sigma^2)"),
)
