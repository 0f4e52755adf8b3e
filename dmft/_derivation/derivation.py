"""`derive`: the whole derivation as steps to read, and as formulas to use."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType
from typing import Any

from sympy import Eq, Expr, Symbol

from dmft._core.edge import public
from dmft._derivation.typesetting import prose, typeset, wrapped
from dmft._model.model import Model, ModelLike, resolve
from dmft._theories.process import GAMMA, MU, SIGMA, EffectiveProcess, effective_processes
from dmft._theories.process_steps import dynamics
from dmft._theories.registry import theory_of
from dmft._theories.steps import DerivationStep


class TypesetStep(DerivationStep):
    """A step that a notebook typesets."""

    def _repr_latex_(self) -> str:
        return f"{self.note}\n$${typeset(self.equations, 'aligned')}$$"


@dataclass(frozen=True, repr=False)
class Derivation:
    """The mean-field theory of a model.

    Attributes
    ----------
    model
        The model.
    symbols
        The symbols of the formulas, by name.
    process
        The effective process of one individual. With groups, that of each group by its name.
    closed_forms
        The order parameters in the unknowns. In the clipped family these are Delta0 and Delta1; with one
        bound, Delta0 and width. Otherwise they are in the symbols that the steps define, and an average
        that has no closed form is an integral.
    equations
        The self-consistent equations in the same unknowns, by name, such as "response" and "mean".
        Those of a group end in its name, and that of a multiplier k is "constraint_k".
    boundaries
        The condition of each boundary, in the parameters alone where it has such a form.
    steps
        The derivation in order. Each step has a `title`, a `note`, `equations`, and whether it is `assumed`.
    """

    model: Model
    symbols: Mapping[str, Symbol]
    process: EffectiveProcess | Mapping[str, EffectiveProcess]
    closed_forms: Mapping[str, Expr]
    equations: Mapping[str, Eq]
    boundaries: Mapping[str, Eq]
    steps: tuple[TypesetStep, ...]
    _has_jacobian: bool

    def latex(self) -> str:
        """Return the steps as LaTeX, for the body of a document that loads amsmath."""
        body = "\n".join(
            f"\\paragraph{{{_heading(number, step)}.}} {prose(step.note)}\n"
            f"{typeset(step.equations, 'align*')}\n"
            for number, step in enumerate(self.steps, 1)
        )
        return f"\\begingroup\\allowdisplaybreaks\n{body}\\endgroup\n"

    def _repr_latex_(self) -> str:
        return "\n".join(
            f"$$\\textbf{{{_heading(number, step)}}}$$\n{step._repr_latex_()}"
            for number, step in enumerate(self.steps, 1)
        )

    def __str__(self) -> str:
        lines = []
        for number, step in enumerate(self.steps, 1):
            lines += [_heading(number, step), textwrap.indent(textwrap.fill(step.note, 100), "   ")]
            lines += [*(line for equation in step.equations for line in wrapped(equation)), ""]
        return "\n".join(lines).rstrip()

    def __reduce__(self) -> tuple[Any, ...]:
        # The model determines the rest, and SymPy would evaluate the displayed formulas on loading them.
        return _derive, (self.model, self._has_jacobian)

    def __repr__(self) -> str:
        return f"<Derivation of {self.model.name!r} in {len(self.steps)} steps>"


@public
def derive(model: ModelLike = "opinion", *, jacobian: bool = False) -> Derivation:
    """Derive the mean-field theory of a model from its definition.

    Parameters
    ----------
    model
        A built-in's name, the path of a model file, or a `Model`.
    jacobian
        Whether the steps include the derivatives of the self-consistent equations.

    Returns
    -------
    Derivation
        Print it to read the steps. A notebook typesets them.
    """
    return _derive(resolve(model), bool(jacobian))


@lru_cache(maxsize=16)
def _derive(model: Model, jacobian: bool) -> Derivation:
    account = theory_of(model).derivation(jacobian=jacobian)
    symbols = (*account.symbols, MU, SIGMA, GAMMA, *model.community.parameters)
    processes = dict(
        zip((group.name for group in model.community.groups), effective_processes(model), strict=True)
    )
    return Derivation(
        model=model,
        symbols=MappingProxyType({symbol.name: symbol for symbol in symbols}),
        process=MappingProxyType(processes) if model.community.has_named_groups else processes[""],
        closed_forms=MappingProxyType(account.closed_forms),
        equations=MappingProxyType(account.equations),
        boundaries=MappingProxyType(account.boundaries),
        steps=tuple(TypesetStep(**vars(step)) for step in (*dynamics(model), *account.steps)),
        _has_jacobian=jacobian,
    )


def _heading(number: int, step: TypesetStep) -> str:
    heading = f"{number}. {step.title}"
    return f"{heading} (assumed)" if step.assumed else heading
