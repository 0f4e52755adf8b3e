"""Symbols of the theory that cannot be mistaken for the model's own, or for those of another group."""

from collections import Counter
from dataclasses import replace
from typing import Any

from sympy import Symbol

from dmft._model.community import Community
from dmft._model.model import Model
from dmft._model.symbolic import Symbolic


class LabelledSymbol(Symbol):
    """A symbol such as q_prey, whose `label` is typeset as a subscript of its `stem`."""

    __slots__ = ("label", "stem")

    def __new__(cls, stem: str, label: str, **assumptions: bool) -> "LabelledSymbol":
        symbol = Symbol.__xnew__(cls, f"{stem}_{label}" if label else stem, **assumptions)
        symbol.stem, symbol.label = stem, label
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[str, str], dict[str, Any]]:
        return (self.stem, self.label), self.assumptions0

    @classmethod
    def class_key(cls) -> tuple[int, int, str]:
        """Sort among the other symbols."""
        return Symbol.class_key()


def upright(label: str) -> str:
    """Return a label as LaTeX."""
    return r"\mathrm{" + label.replace("_", r"\_") + "}"


def labelled(stem: str, label: str, **assumptions: bool) -> Symbol:
    """Return a group's symbol, which is an ordinary one if the group has no name."""
    return LabelledSymbol(stem, label, **assumptions) if label else Symbol(stem, **assumptions)


def is_taken(model: Model, name: str) -> bool:
    """Return whether the model has a symbol of its own that would be typeset as `name` is."""
    community = model.community
    symbols = [each for group in community.groups for each in (*group.varied, *group.auxiliary)]
    own = (*model.parameters, *model.varied, *map(str, (*symbols, *community.constraints)))
    return name.replace("_", "") in (each.replace("_", "") for each in own)


def fresh(model: Model, name: str, label: str = "", **assumptions: bool) -> Symbol:
    """Return a symbol called `name`, primed if the model has a symbol of that name."""
    is_primed = is_taken(model, name) or is_taken(model, f"{name}_{label}")
    return labelled(f"{name}'" if is_primed else name, label, **assumptions)


def labelled_community(model: Model) -> Community:
    """Return the groups with their names on x, on the input, and on any variable that several have."""
    community = model.community
    if not community.has_named_groups:
        return community
    owners = Counter(each for group in community.groups for each in (*group.varied, *group.auxiliary))

    def names(group: Symbolic) -> dict[Symbol, Symbol]:
        common = [each for each in (*group.varied, *group.auxiliary) if owners[each] > 1]
        # A single prime is for the theory's own symbols.
        return {
            each: labelled(
                f"{each}''" if is_taken(model, f"{each}_{group.name}") else each.name, group.name, real=True
            )
            for each in (group.x, group.input, *common)
        }

    renamings = [names(group) for group in community.groups]
    means = (
        replace(
            mean, integrands=tuple(f.xreplace(new) for f, new in zip(mean.integrands, renamings, strict=True))
        )
        for mean in community.means
    )
    return replace(community, groups=tuple(map(_renamed, community.groups, renamings)), means=tuple(means))


def _renamed(group: Symbolic, new: dict[Symbol, Symbol]) -> Symbolic:
    group = group.with_formulas(lambda formula: formula.xreplace(new))
    varied, auxiliary, at_rest = (
        {new.get(name, name): value for name, value in table.items()}
        for table in (group.varied, group.auxiliary, group.at_rest)
    )
    return replace(
        group,
        x=new[group.x],
        input=new[group.input],
        mobility=group.mobility.xreplace(new),
        varied=varied,
        auxiliary=auxiliary,
        at_rest=at_rest,
    )
