"""Whole models, drawn with a point and a range of one parameter.

dmft derives formulas once for each text. So the structure comes from a list of templates, and the
coefficients are the model's own parameters.
"""

import random
import re
from dataclasses import dataclass

from tests.dmft.drawn.case import POINT, Case

RANGES = {
    "mu": (-3, 1.5, 0.0),
    "sigma": (0.02, 1.8, 0.0, 0.001, 1.0, 3.0),
    "gamma": (-0.95, 1, 0.0, 1.0),
    "k": (0.5, 2, 1.0),
    "s": (0.01, 0.8, 0.0, 1e-6),
    "c": (-1.5, 2.5, 0.0, 1.0),
    "L": (-1, 0.4, 0.0),
    "U": (0.6, 2.5, 1.0),
    "a": (-1, 1.5, 0.0),
    "b": (-2, 2, 0.0),
    "p": (0.2, 2.5, 1.0),
    "h": (-0.3, 0.3, 0.0, 0.0, 1e-9, -1e-9, 1e-4),
    "w": (-0.9, 0.9),
    "r": (0.005, 0.2),
    "theta": (0.6, 1.6, 1.0),
    "d": (0.05, 0.8),
    "f": (0.001, 0.03, 1e-4, 1e-5, 1e-6),
    "lag": (0.5, 15, 9.0),
}
"""For each parameter, the ends of its range and its special values."""

FRAMES = {
    "spin": ("-1", "1", "1 - x^2", "x"),
    "unit": ("0", "1", "x*(1 - x)", "x - 1/2"),
    "capped": ("0", "U", "x*(U - x)", "x"),
    "box": ("L", "U", "(x - L)*(U - x)", "x - c"),
    "positive": ("0", "inf", "x", "x"),
    "offset": ("0", "inf", "x", "x - c"),
    "floor": ("L", "inf", "x - L", "x"),
    "ceiling": ("-inf", "1", "1 - x", "x - c"),
    "negative": ("-inf", "0", "-x", "x"),
}


def clipped(frame, drive, **more):
    keys = dict(zip(("lower", "upper", "mobility", "output"), FRAMES[frame], strict=True))
    return keys | {"field": f"{drive} - k*x"} | more


CLIPPED = {
    "linear": clipped("unit", "k/2 + b*(m - 1/2)"),
    "linear_tilted": clipped("unit", "k/2 + b*(m - 1/2) + h", bias="s"),
    "magnet": clipped("spin", "tanh(2*b*m)"),
    "magnet_tilted": clipped("spin", "tanh(2*b*m) + h", bias="s"),
    "cubic": clipped("spin", "a*m + b*m^3", bias="s"),
    "lopsided": clipped("spin", "a*m + b*m^2"),
    "waves": clipped("spin", "a*sin(9*m) + h"),
    "bump": clipped("spin", "a*m + b*m*exp(-300*(m - w)^2)"),
    "odd_kink": clipped("spin", "b*max(-1/3, min(1/3, 2*m)) + a*m*abs(m)", bias="s"),
    "even_kink": clipped("spin", "a*m + b*abs(m) + h"),
    "entropy": clipped("unit", "k/2 + b*log(m/(1 - m))/4", bias="s"),
    "capped": clipped("capped", "a + b*m"),
    "capped_root": clipped("capped", "h + p*sqrt(m)", bias="s"),
    "box": clipped("box", "a + b*m", bias="s"),
    "box_curved": clipped("box", "a + b*m^2"),
    "species": clipped("positive", "a"),
    "sink": clipped("positive", "a", bias="s"),
    "quadratic": clipped("positive", "a + b*m^2/4"),
    "resource": clipped("positive", "p/m + a"),
    "power": clipped("positive", "h + b*m^p", bias="s"),
    "logarithm": clipped("positive", "a + b*log(m)"),
    "allee": clipped("positive", "h + 2*p*m^2/(1 + m^2)"),
    "runaway": clipped("positive", "a*exp(m)/2", bias="s"),
    "threshold": clipped("positive", "a + b*max(m - p/2, 0)"),
    "offset": clipped("offset", "a"),
    "offset_saturating": clipped("offset", "a + b*m/(1 + m)", bias="s"),
    "floor": clipped("floor", "a + b*atan(m)"),
    "ceiling": clipped("ceiling", "a + b*tanh(m)", bias="s"),
    "negative": clipped("negative", "-a + b*m^2/4"),
}


def general(rate, output="x", lower="-inf", upper="inf", degree=None, bias=None, **varied):
    keys = {"rate": rate, "output": output, "lower": lower, "upper": upper, "bias": bias, "varied": varied}
    return {
        name: value for name, value in (keys | {"network": degree and {"degree": degree}}).items() if value
    }


OPINIONS = {"output": "x - 1/2", "lower": "0", "upper": "1"}
GENERAL = {
    "neurons": general("h - k*x + input", "tanh(x)", bias="s"),
    "neurons_rates": general("tanh(input + h) - k*x"),
    "neurons_steep": general("h - x + input", "tanh(x) + p*tanh(x)^3"),
    "neurons_rectified": general("a - x + input", "min(max(x, 0), U)"),
    "neurons_self": general("h - x + w*tanh(x) + b*m/4 + input", "tanh(x)"),
    "neurons_varied": general("h - x + K*tanh(x) + input", "tanh(x)", K="choice(w, 1/4)"),
    "neurons_network": general("h - x + input", "tanh(x)", degree="choice(1, 1 + p)"),
    "quartic": general("h + a*x - x - x^3 + input", bias="s"),
    "immigration": general("x*(a - k*x + input) + r", lower="0"),
    "saturating": general("x*(1 - x + p*tanh(input/p))", lower="0"),
    "saturating_kinked": general("x*(1 - x + max(-p, min(p, input)))", lower="0"),
    "monod": general("x*(a + b*m/4 - x + input)", "x/(1 + p*x)", lower="0"),
    "theta_logistic": general("x*(1 - x^theta + input)", lower="0"),
    "capacities": general("x*(1 - x/K + input)", lower="0", K="uniform(1 - d, 1 + d)"),
    "growth_rates": general("x*(K - x + input)", "tanh(x)", lower="0", K="normal(a, d/3)"),
    "food_web": general("x*(a - x + input)", lower="0", degree="uniform(1, 1 + p)"),
    "food_web_mixed": general(
        "x*(K - x + input)", lower="0", degree="choice(1, 1 + p)", bias="s", K="choice(a, 1)"
    ),
    "spontaneous": general("x*(1 - x)*(m - x + h + input) + r*(1 - 2*x)", **OPINIONS),
    "opinion_network": general("x*(1 - x)*(m - x + input)", **OPINIONS, degree="choice(1, 1 + p)", bias="s"),
    "stubborn": general("x*(1 - x)*(K*(m - x) + input)", **OPINIONS, K="lognormal(0, d/3)"),
    "rectified": general("a - x + input", "max(x, 0)"),
    "rectified_square": general("a - x + input", "max(x, 0)^2"),
    "capped_rates": general("min(max(input + a, 0), U) - x"),
    "stiff_opinions": general("x*(1 - x)*(m - x - p*(x - 1/2)^3 + h + input)", **OPINIONS),
    # Several states: some are kept up by the disorder alone.
    "hill": general("p*input^2/(1 + input^2) - x", lower="0"),
    "sigmoid": general("(1 + tanh(2*p*(input - d)))/2 - x", lower="0", upper="1"),
    "facilitation": general("x*(2*p*input/(1 + abs(input)) - d - x)", lower="0"),
    "local_pull": general("b*m*exp(-x^2) - x + K + input", K="choice(-p, p)"),
    "camps": general("x*(1 - x)*(m - x + K + input)", **OPINIONS, K="choice(-d, d)"),
    "double_exponential": general("b - x + input", "exp(-exp(-x))"),
    # A faint drive bends a branch point into an S.
    "faint_neurons": general("f - x + input", "tanh(x)"),
    "faint_steep": general("f - x + input", "tanh(x) + p*tanh(x)^3/4"),
    "faint_quartic": general("f - x - x^3 + input"),
    "faint_opinions": general("x*(1 - x)*(m - x + f + input) + r*(1 - 2*x)", **OPINIONS),
}
SWINGING = {
    "contrarians": general("(h - x + K*input)/(1 + lag*(1 - K)/2)", "tanh(x)", K="choice(-1, 1)"),
    "few_contrarians": general("(a - x + K*input)/(1 + lag*(1 - K)/2)", "tanh(x)", K="choice(-1, 1, 1)"),
    "speeds": general("K*(h - x + b*m/4 + input)", "tanh(x)", K="choice(1/(1 + lag), 1)"),
    "slow_brake": general("(h - x + K*input + (K - 1)*p*m)/(1 + lag*(1 - K))", "tanh(x)", K="choice(0, 1)"),
    "species_signs": general("x*(1 - x + K*input)/(1 + lag*(1 - K)/2)", "x/(1 + x)", "0", K="choice(-1, 1)"),
}
KINKS = {
    "theta_logistic": {"x": [4.0**-power for power in range(3, 15)]},
    "neurons_rectified": {"x": ["0", "U"]},
    "saturating_kinked": {"input": ["-p", "p"]},
    "rectified": {"x": ["0"]},
    "rectified_square": {"x": ["0"]},
    "capped_rates": {"input": ["-a", "U - a"]},
    "hill": {"input": ["-2", "-1", "-0.4", "0", "0.4", "1", "2"]},
    "facilitation": {"input": ["0"]},
}
TEMPLATES = CLIPPED | GENERAL | SWINGING

STRONG, RECIPROCAL = {"mu": (-2, 5, 0.0)}, {"gamma": (0.05, 1, 1.0)}
OWN_RANGES = {
    **dict.fromkeys(["hill", "sigmoid", "facilitation"], STRONG | {"sigma": (0.02, 4, 0.0)}),
    **dict.fromkeys(["faint_neurons", "faint_steep", "faint_quartic", "faint_opinions"], RECIPROCAL),
    **dict.fromkeys(["double_exponential", *SWINGING], STRONG),
    "local_pull": {"sigma": (0.01, 0.9, 0.0)},
}
"""Where a template has its features outside the usual ranges."""


@dataclass(frozen=True)
class Drawn:
    """A case, and the ends of a parameter to set free. The label alone repeats it."""

    label: str
    case: Case
    ranges: dict
    name: str

    @property
    def template(self):
        return self.label.partition(":")[0]

    @property
    def ends(self):
        return self.ranges[self.name][:2]

    def random(self, purpose):
        return random.Random(f"{self.label} {purpose}")


def decimal(source, low, high, *special):
    """Draw a number with three decimals, or one time in four a value at which something special happens."""
    return (
        source.choice(special) if special and source.random() < 0.25 else round(source.uniform(low, high), 3)
    )


def parameters_of(keys):
    words = re.findall(r"[A-Za-z_]+", str(list(keys.values())))
    return [name for name in RANGES if name in words]


def draw(label):
    """Return the model with a label such as "camps:17", which is a template and a number."""
    template, source = label.partition(":")[0], random.Random(label)
    keys, ranges = TEMPLATES[template], RANGES | OWN_RANGES.get(template, {})
    values = {name: decimal(source, *ranges[name]) for name in (*POINT, *parameters_of(keys))}
    case = Case(keys, values, KINKS.get(template, {}), template in SWINGING)
    return Drawn(label, case, ranges, source.choice(["sigma", "mu", "gamma", list(values)[-1]]))
