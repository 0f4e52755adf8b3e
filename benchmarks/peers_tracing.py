"""`dmft.trace` beside AUTO-07p, pycont-lite, an `fsolve` loop and `mpmath.findroot`.

python -m benchmarks.peers_tracing

AUTO needs gfortran, and AUTO_DIR unless it is Debian's package auto-07p. pycont-lite installs with pip.
"""

import math
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import mpmath
import numpy as np
from threadpoolctl import threadpool_limits

import dmft
from benchmarks import baselines
from benchmarks.theory import GAMMA, best_times, instability

POINTS, MUS, SIGMAS, DIGITS = 200, (-1, 3), (0.7, 2), 50
FAMILY = np.linspace(0.45, 0.6, 100).tolist()  # values of Γ at which the line spans the same σ
GOAL = 1e-9  # AUTO writes eleven digits
TOLERANCES = [10.0**-power for power in range(6, 14)]
AUTO_DIR = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"))

# Stability, folds, branch points and diagnostics are off, as its manual advises when they are not wanted.
AUTO_CONSTANTS = """\
NDIM=2, NPAR=3, IPS=0, IRS=0, ICP=[1, 2], JAC=0, ILP=0, ISP=0, ISW=1, MXBF=0, IID=0, IIS=0, NPR=0
NMX={points}, DS={step}, DSMAX={step}, DSMIN=1e-6, IADS=1, ITNW=7, EPSL={tol}, EPSU={tol}, EPSS=1e-4
U={{1: {a}, 2: {b}}}, PAR={{1: {sigma}, 3: {gamma}}}
"""
METHOD = f"""\
{POINTS} points of the instability line, σ from {SIGMAS[0]} to {SIGMAS[1]} (within 1%) at Γ = {GAMMA}. \
One thread, warm, wall time, best of several runs taken in turn with dmft's. The error is the largest \
in μ, against `dmft.certify` at each point's own σ. AUTO and pycont-lite get the loosest tolerance at \
which it is within {GOAL:g}. Every peer is given equations reduced by hand to two unknowns, a first \
point and a step, and returns only the line; dmft starts from the window and returns all order \
parameters too. AUTO's time is that of its process and of reading its output, without compiling."""

#: Returns σ and μ along the line.
Tracer = Callable[[], tuple[Sequence[Any], Sequence[Any]]]


class Start(NamedTuple):
    """The first point of the line, and the step in (Δ0, Δ1, σ) that covers the line in `POINTS`."""

    a: float
    b: float
    step: float


def trace(digits: int | None = None, gamma: float = GAMMA) -> Any:
    return instability(MUS, SIGMAS, gamma, points=POINTS, digits=digits)


def with_dmft(digits: int | None = None) -> tuple[Any, Any]:
    curve = trace(digits)
    return curve.sigma.values, curve.mu.values


def start_of(curve: Any) -> Start:
    path = np.array([curve.delta0, curve.delta1, curve.sigma])
    return Start(*path[:2, 0].tolist(), float(np.linalg.norm(np.diff(path), axis=0).sum()) / (POINTS - 1))


def compile_auto(folder: Path) -> None:
    objects = sorted((AUTO_DIR / "lib").glob("*.o"))
    equations = Path(__file__).parent / "auto" / "instability.f90"
    command = ["gfortran", "-O2", "-fopenmp", equations, *objects, "-o", folder / "instability"]
    subprocess.run(command, check=True)


def with_auto(
    folder: Path, start: Start, tol: float, points: int = POINTS, gamma: float = GAMMA
) -> tuple[Any, Any]:
    constants = AUTO_CONSTANTS.format(**start._asdict(), points=points, tol=tol, sigma=SIGMAS[0], gamma=gamma)
    subprocess.run(
        [folder / "instability"], input=constants.encode(), capture_output=True, cwd=folder, check=True
    )
    # A row of the branch has four labels, then σ, the norm, Δ0 and Δ1, with μ last. Headers start with 0.
    rows = [row for row in map(str.split, (folder / "fort.7").read_text().splitlines()) if row[0] != "0"]
    return [float(row[4]) for row in rows], [float(row[-1]) for row in rows]


def with_pycont(start: Start, tol: float) -> tuple[Any, Any]:
    import pycont

    def equations(unknowns: Any, sigma: float) -> Any:
        return np.array(baselines._on_instability(*unknowns.tolist(), sigma, GAMMA, math))

    options = {"tolerance": tol, "initial_directions": "increase_p"}
    options |= {"bifurcation_detection": False, "analyze_stability": False}
    steps = {"ds_min": 1e-6, "ds_max": start.step, "ds_0": start.step, "n_steps": POINTS - 1}
    (branch,) = pycont.arclengthContinuation(
        equations, np.array(start[:2]), SIGMAS[0], **steps, solver_parameters=options, verbosity="off"
    ).branches
    points = zip(branch.u_path.tolist(), branch.p_path.tolist(), strict=True)
    return branch.p_path, [baselines._mu(*unknowns, sigma, math) for unknowns, sigma in points]


def error_of(tracer: Tracer) -> float:
    """Return the largest error in μ, once it is clear that the tracer did the whole task."""
    sigmas, mus = tracer()
    if len(mus) != POINTS or not np.allclose([float(sigmas[0]), float(sigmas[-1])], SIGMAS, rtol=0.01):
        raise RuntimeError(f"A tracer gave {len(mus)} points, for σ from {sigmas[0]} to {sigmas[-1]}.")
    proofs = (dmft.certify("instability", MUS, sigma, GAMMA, digits=DIGITS + 10)[0] for sigma in sigmas)
    return max(float(abs(proof.bounds["mu"][0] - mu)) for proof, mu in zip(proofs, mus, strict=True))


def row(name: str, setting: str, peer: Tracer, ours: Tracer, repeats: int) -> str:
    (theirs, own), _ = best_times(peer, ours, repeats=repeats)
    errors = f"{error_of(peer):.0e} | {error_of(ours):.0e}"
    return f"| {name} | {setting} | {theirs * 1e3:,.1f} | {own * 1e3:,.1f} | {theirs / own:.3g}× | {errors} |"


def tuned_row(name: str, peer: Callable[[float], Any], repeats: int) -> str:
    """Time a peer at the loosest tolerance that meets the goal."""
    for tol in TOLERANCES:
        if error_of(partial(peer, tol)) <= GOAL:
            return row(name, f"tolerance {tol:g}", partial(peer, tol), with_dmft, repeats)
    return absent(name, "misses the goal")


def absent(name: str, reason: str = "missing") -> str:
    return f"| {name} | {reason} | | | | | |"


def auto_rows(start: Start) -> tuple[str, str]:
    """Return AUTO's rows, and a remark on how much of its time is that of starting a process."""
    if not (shutil.which("gfortran") and (AUTO_DIR / "lib" / "main.o").exists()):
        return absent("AUTO-07p"), ""
    with tempfile.TemporaryDirectory() as folder:
        compile_auto(Path(folder))
        auto = partial(with_auto, Path(folder), start)
        (idle,), _ = best_times(partial(auto, TOLERANCES[0], points=2), repeats=100)
        tol = next((tol for tol in TOLERANCES if error_of(partial(auto, tol)) <= GOAL), TOLERANCES[-1])
        rows = [
            row("AUTO-07p", f"tolerance {tol:g}", partial(auto, tol), with_dmft, 100),
            family_row(Path(folder), tol),
        ]
        return "\n".join(rows), f" A run of two points takes it {idle * 1e3:.1f} ms."


def family_row(folder: Path, tol: float) -> str:
    """Time one line for each of many Γ."""
    starts = {gamma: start_of(trace(gamma=gamma)) for gamma in FAMILY}
    (theirs, own), _ = best_times(
        lambda: [with_auto(folder, start, tol, gamma=gamma) for gamma, start in starts.items()],
        lambda: [trace(gamma=gamma) for gamma in FAMILY],
        repeats=5,
    )
    times = f"{theirs * 1e3:,.1f} | {own * 1e3:,.1f} | {theirs / own:.3g}×"
    return f"| AUTO-07p, {len(FAMILY)} lines | tolerance {tol:g} | {times} | | |"


def hardware() -> str:
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(names, platform.processor() or platform.machine())
    return f"{processor}, {platform.system()}, Python {platform.python_version()}"


def main() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    curve, precise = trace(), trace(DIGITS)
    start, sigmas = start_of(curve), curve.sigma.values
    decimals = [mpmath.nstr(sigma, DIGITS + 2) for sigma in precise.sigma.values]

    def with_fsolve() -> tuple[Any, Any]:
        return sigmas, baselines.instability_by_fsolve(sigmas, GAMMA, start[:2])

    def with_findroot() -> tuple[Any, Any]:
        return decimals, baselines.instability_by_findroot(decimals, GAMMA, DIGITS, start[:2])

    with threadpool_limits(1):
        auto, remark = auto_rows(start)
        rows = [
            auto,
            tuned_row(f"pycont-lite {version('pycont-lite')}", partial(with_pycont, start), 5)
            if find_spec("pycont")
            else absent("pycont-lite"),
            row(f"`fsolve` loop, SciPy {version('scipy')}", "xtol 1e-12", with_fsolve, with_dmft, 100),
            row(
                f"`findroot` loop, mpmath {version('mpmath')}",
                f"{DIGITS} digits",
                with_findroot,
                partial(with_dmft, DIGITS),
                3,
            ),
        ]
        gammas = iter(FAMILY)  # dmft remembers a window's samples
        (whole,), _ = best_times(lambda: dmft.diagram(gamma=next(gammas)), repeats=10)
    print(f"A whole diagram takes dmft {whole * 1e3:.0f} ms.\n")
    print("| peer | setting | its ms | dmft's ms | ratio | its error | dmft's error |")
    print("|---" * 7 + "|", *rows, sep="\n")
    print(f"\n{METHOD}{remark}\n\nHardware: {hardware()}.")


if __name__ == "__main__":
    main()
