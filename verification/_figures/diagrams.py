"""Figures 5, 7 and 8: the phase diagrams."""

from typing import Any

from matplotlib.figure import Figure

import dmft
from verification._figures.drawing import Drawing, Studio


def mu_and_sigma(studio: Studio) -> Drawing:
    """Draw the phases at Γ = 0.5."""
    return _drawing({"diagram": {"mu": (-1, 1), "sigma": (0, 1.5), "gamma": 0.5}})


def mu_and_gamma(studio: Studio) -> Drawing:
    """Draw the phases at σ = 0.8."""
    return _drawing({"diagram": {"mu": (-1, 1), "sigma": 0.8, "gamma": (0, 1)}})


def sigma_and_gamma(studio: Studio) -> Drawing:
    """Draw the phases at μ = -0.2 and at μ = 0.2."""
    window = {"sigma": (0, 1.5), "gamma": (0, 1)}
    return _drawing({"a_diagram": {"mu": -0.2, **window}, "b_diagram": {"mu": 0.2, **window}})


def _drawing(windows: dict[str, dict[str, Any]]) -> Drawing:
    diagrams = {name: dmft.diagram(**window) for name, window in windows.items()}
    figure = Figure(figsize=(6, 3.8 * len(diagrams)))
    for ax, diagram in zip(
        figure.subplots(len(diagrams), squeeze=False).flat, diagrams.values(), strict=True
    ):
        diagram.plot(ax)
    return Drawing(figure, diagrams)
