"""`audit`: every formula and claim of the paper, tested afresh."""

from __future__ import annotations

from dmft._core.edge import public
from dmft._core.errors import InputError
from dmft._core.parameters import read_seed
from dmft._core.progress import progress
from dmft._core.text import quoted
from dmft._model.model import ModelLike, resolve
from verification._audit.claims import CLAIMS
from verification._audit.conservation import DESIGNS, conservation_claim
from verification._audit.finding import Finding
from verification._audit.formulas import FORMULAS

PAPER = (
    "J. W. Baron, Consensus, polarisation and coexistence in a continuous opinion dynamics model with "
    "quenched disorder, Phys. Rev. E 104, 044309 (arXiv:2105.06123)"
)


@public
def audit(level: str = "quick", seed: int | None = 1, *, model: ModelLike = "opinion") -> list[Finding]:
    """Test the formulas and claims of Baron's paper on the opinion model (arXiv:2105.06123).

    Parameters
    ----------
    level
        "quick" or "full": how thoroughly to measure the share of moderates in the unstable phases.
    seed
        The seed of that measurement. None draws one.
    model
        Only the paper's own model can be audited. For another paper, use `check_latex`.

    Returns
    -------
    list of Finding
        The formulas and then the claims, each with a `verdict` and its `evidence`.
    """
    if not isinstance(level, str) or level not in DESIGNS:
        raise InputError(f"The level must be {' or '.join(map(repr, DESIGNS))}, not {quoted(level)}.")
    if resolve(model) != resolve("opinion"):
        raise InputError(
            "The audited paper is about the opinion model. Check another paper with `dmft check`."
        )
    measured = conservation_claim(level, read_seed(seed))
    claims = [*(formula.claim() for formula in FORMULAS), *CLAIMS]
    findings = []
    with progress(len(claims), "Auditing") as bar:
        for claim in claims:
            findings.append(claim.judge())
            bar.update(1)
    return [*findings, measured.judge()]
