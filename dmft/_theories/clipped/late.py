"""The clipped family at late times, where the mobility drops out."""

import sympy

from dmft._model.model import Model
from dmft._theories.clipped.stationary import stationary
from dmft._theories.late import LateProcess
from dmft._theories.process import effective_process
from dmft._theories.steps import AngleBrackets, DerivationStep, Verbatim, equal
from dmft._theories.symbols import fresh


def late_process(model: Model) -> LateProcess:
    """Take the effective process's force apart into a drive and a restoring force on the output."""
    parts, process = model.symbolic, effective_process(model)
    return LateProcess(
        M=process.M,
        lower=parts.lower,
        upper=parts.upper,
        centre=parts.centre,
        drive=process.mean_force.xreplace({parts.x: parts.centre}),
        slope=sympy.expand(-process.mean_force.diff(parts.x)),
        memory=process.memory,
        noise=process.noise,
        bias=process.bias,
        mirrored=stationary(model).is_odd,
    )


def late_step(model: Model) -> DerivationStep:
    """Return the late process as a step of the derivation."""
    late = late_process(model)
    u, s, eta, h = (fresh(model, name).name for name in ("u", "s", "eta", "h"))
    typeset_eta, chi, phi = f"\\{eta}", fresh(model, "chi_0"), sympy.Symbol("phi")
    output, lagged, correlation, state = (
        Verbatim(name, name) for name in (f"o({s})", "o(r)", f"C({s} - r)", f"x({s})")
    )
    noise, earlier = (Verbatim(f"{eta}({time})", f"{typeset_eta}({time})") for time in (s, "r"))
    past = Verbatim(f"integral(G({s} - r) o(r) dr)", rf"\int^{{{s}}} G({s} - r)\, o(r)\,dr")
    bias = Verbatim(h, h) if late.bias != 0 else 0
    force = late.drive - late.slope * output + late.memory * past + noise + bias
    sides = [
        f"at the {which} bound while {u} {sign} 0"
        for which, sign in (("lower", "<"), ("upper", ">"))
        if which in model.symbolic.bounds
    ]
    return DerivationStep(
        "The late state",
        f"Where no fixed point is stable, the population ages, and becomes stationary in {s} = ln t. "
        f"Let t {u} be the integral of dx over the mobility, which then drops out. x is "
        f"{' and '.join(sides)}. While {u} = 0 the individual is a moderate, and x makes the right side "
        "vanish. The last line gives the instantaneous part of G.",
        (
            equal(Verbatim(f"d{u}/d{s}", rf"\frac{{d{u}}}{{d{s}}}") + Verbatim(u, u), force),
            equal(output, state - late.centre),
            equal(late.M, AngleBrackets(state)),
            equal(correlation, AngleBrackets(output * lagged)),
            equal(AngleBrackets(noise * earlier), late.noise * correlation),
            equal(chi, phi / (late.slope - late.memory * chi)),
        ),
        assumed=True,
    )
