"""What a user must be told of a point beside its phase."""

from dmft._core.edge import warn
from dmft._model.names import ROLES
from dmft._states.table import Point, search_at
from dmft._states.window import as_float, describe
from dmft._theories.base import Theory

UNDETERMINED = ROLES.index("undetermined")
_NO_EVIDENCE = (
    "no stable fixed point was found, and no evidence that fluctuations grow or that the mean diverges"
)


def warn_if_unexplained(theory: Theory, point: Point, role: int, others: int = 0) -> None:
    """Warn if the phase is undetermined here and at so many `others`, or if the theory has more to say."""
    parameters = [as_float(value) for value in point]
    reason = theory.objection(parameters) or theory.explanation(
        parameters, is_undetermined=role == UNDETERMINED
    )
    where = describe(theory.model, point)
    if others:
        where += f", and at {others:,} more points"
    if role == UNDETERMINED:
        cure = ". Follow the model in time with dmft.evolve" if theory.has_dynamics else ""
        reason = reason or search_at(theory, point, False).reason or _NO_EVIDENCE + cure
        warn(f"The phase is undetermined at {where}: {_clause(reason)}.")
    elif reason:
        warn(f"No fixed point is stable at {where}: {_clause(reason)}.")


def warn_of_omission(theory: Theory, point: Point) -> None:
    """Warn if the stable states that were found here may not be all."""
    if reason := theory.omission([as_float(value) for value in point]):
        where = describe(theory.model, point)
        warn(f"Other states may be stable at {where}: {_clause(reason)}.")


def _clause(reason: str) -> str:
    return reason[0].lower() + reason[1:].removesuffix(".")
