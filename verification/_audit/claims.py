"""What the paper says in words."""

from functools import partial

from verification._audit import computations as compute
from verification._audit.finding import PaperClaim

CLAIMS = (
    PaperClaim(
        "figure_1",
        "Fig. 1",
        "The four panels show stable coexistence, a majority, consensus, and no stable fixed point.",
        partial(
            compute.phases_are,
            {
                (-0.15, 0.6, 0.5): "stable_coexistence",
                (0.6, 0.5, 0.5): "majority",
                (-0.5, 0.6, 0.5): "consensus",
                (0.3, 2, 0.5): "polarisation",
            },
        ),
    ),
    PaperClaim(
        "mobility",
        "Sections II and V A",
        "The form of g(x) is immaterial to the stationary state.",
        compute.mobility_is_immaterial,
    ),
    PaperClaim(
        "consensus_m", "Section VI A", "In consensus m = 1/2.", partial(compute.in_consensus, "m", 0.5)
    ),
    PaperClaim(
        "consensus_q",
        "Section VI A",
        "In consensus q = 1/4.",
        partial(compute.in_consensus, "q", 0.25),
        "q = 0, since q is the second moment about 1/2. Section VI C has the variance right.",
    ),
    PaperClaim(
        "consensus_variance",
        "Section VI C",
        "In consensus the variance of opinions vanishes.",
        partial(compute.in_consensus, "variance", 0),
    ),
    PaperClaim(
        "five_phases",
        "Sections III and VI",
        "The five phases cover all parameters.",
        compute.five_phases_cover,
        "Between the lines φ = 1/2 and φ1 = 1/2 the state is stable and most people are at an extreme, "
        "yet neither extreme holds half of them. This toolkit calls that phase split.",
    ),
    PaperClaim(
        "sequence_to_consensus",
        "Section VI C",
        "For σ(1 + Γ) < 1, lowering μ leads from a majority through stable coexistence to consensus.",
        partial(compute.sequence_is, (0.3, 0.7, 0.99), ("majority", "stable_coexistence", "consensus")),
    ),
    PaperClaim(
        "sequence_to_dynamic_coexistence",
        "Section VI B",
        "For 1 < σ(1 + Γ) < √2, it leads through stable coexistence to dynamic coexistence.",
        partial(
            compute.sequence_is, (1.01, 1.2, 1.35), ("majority", "stable_coexistence", "dynamic_coexistence")
        ),
    ),
    PaperClaim(
        "sequence_to_polarisation",
        "Section VI B",
        "For σ(1 + Γ) > √2, it leads to polarisation with no stable coexistence on the way.",
        partial(compute.sequence_is, (1.42, 1.7, 2), ("majority", "polarisation")),
    ),
    PaperClaim(
        "discontinuous_consensus",
        "Section VI C and Fig. 4",
        "At the transition to consensus, m and the variance jump.",
        compute.consensus_is_reached_by_a_jump,
        "For Γ ≥ 0 both are continuous. m − 1/2 falls as 1/√log(1/(μ − μc)), so slowly that any plot shows "
        "a jump. Δ0 tends to √((1 + μ)²/σ² − 1), and not to 0.",
    ),
    PaperClaim(
        "most_diverse",
        "Section VII A and Fig. 4",
        "At σ = Γ = 0.5 the variance is largest at an intermediate μ.",
        partial(compute.variance_peaks, 0.5, 0.5),
    ),
    PaperClaim(
        "agreeableness",
        "Sections VI B and VII A",
        "At a stable fixed point, raising μ lowers the share of moderates.",
        partial(compute.is_monotonic, "phi", "mu", -1),
    ),
    PaperClaim(
        "no_heterogeneity",
        "Section VII B",
        "At σ = 0 everyone ends at one extreme for μ > 0, and at the centre for μ < 0.",
        compute.without_heterogeneity,
    ),
    PaperClaim(
        "heterogeneity",
        "Section VII B and Fig. 6",
        "At a stable fixed point, raising σ raises the variance.",
        partial(compute.is_monotonic, "variance", "sigma", 1),
    ),
    PaperClaim(
        "reciprocity",
        "Section VII C",
        "At a stable fixed point, raising Γ moves opinions away from the centre.",
        partial(compute.is_monotonic, "q", "gamma", 1),
    ),
    PaperClaim(
        "figure_6_consensus",
        "Fig. 6",
        "At μ = −0.1 and Γ = 0.5, consensus ends at σ ≈ 0.43.",
        partial(compute.line_is_at, "consensus", "0.43"),
        "To two decimals it is 0.42.",
    ),
    PaperClaim(
        "figure_6_instability",
        "Fig. 6",
        "There the fixed point loses its stability at σ ≈ 0.8.",
        partial(compute.line_is_at, "instability", "0.8"),
    ),
    PaperClaim(
        "figure_6_polarisation",
        "Fig. 6",
        "There the φ of Eq. (11) passes 1/2 at σ ≈ 0.94.",
        partial(compute.line_is_at, "polarisation", "0.94"),
    ),
    PaperClaim(
        "no_majority_for_negative_mu",
        "Fig. 8",
        "There is no majority at one extreme for μ < 0.",
        compute.majority_needs_positive_mu,
        "There is one in a small region of slightly negative μ and Γ near 1.",
    ),
    PaperClaim(
        "no_consensus_for_positive_mu",
        "Fig. 8",
        "For Γ ≥ 0 there is no consensus at the centre for μ > 0.",
        compute.consensus_needs_negative_mu,
    ),
    PaperClaim(
        "denominator",
        "Appendix D",
        "At the instability the denominator of Eq. (D3) diverges.",
        compute.denominator_diverges,
        "The denominator vanishes, and the fluctuations diverge.",
    ),
    PaperClaim(
        "source_term",
        "Eq. (3)",
        "The source term is exp[i ∫ dt ψ_i x_i].",
        None,
        "A sum over i is understood.",
    ),
    PaperClaim(
        "noise_in_appendix_b",
        "Eq. (B1)",
        "The last line has the noise term δη.",
        None,
        "σ δη is meant, as in Eq. (D1).",
    ),
)
