"""The subcommand derive."""

from __future__ import annotations

import json
from typing import Any

import click

import dmft
from dmft._cli.options import model_option, output_options
from dmft._cli.output import check_output, note
from dmft._core.atomic import write_text
from dmft._core.errors import InputError


@click.command()
@model_option
@click.option("--latex", is_flag=True, help="Print LaTeX, ready to paste.")
@click.option("--jacobian", is_flag=True, help="Also give the derivatives of the equations.")
@output_options
def derive(model: str, latex: bool, jacobian: bool, as_json: bool, output: str | None) -> None:
    """Derive the theory from the model, step by step.

    -o takes .txt, .tex or .json.
    """
    if latex and as_json:
        raise InputError("--latex and --json cannot be used together. Choose one.")
    asked = None
    if latex or as_json:
        asked = ".tex" if latex else ".json"
    suffix = check_output(output, suffixes=[asked] if asked else [".txt", ".tex", ".json"]) or asked
    derivation = dmft.derive(model, jacobian=jacobian)
    if suffix == ".json":
        text = json.dumps(_record(derivation), indent=2)
    else:
        text = derivation.latex() if suffix == ".tex" else str(derivation)
    if output is None:
        click.echo(text.rstrip())
    else:
        write_text(output, f"{text.rstrip()}\n")
        note(f"Wrote {output}")


def _record(derivation: Any) -> dict[str, Any]:
    from dmft._derivation.typesetting import as_text
    from dmft._model.provenance import FORMAT_VERSION, versions

    def equation(relation: Any) -> str:
        text = f"{relation.lhs} = {relation.rhs}" if relation.is_Equality else str(relation)
        return " ".join(text.split())  # SymPy spreads a matrix over lines

    return {
        "format_version": FORMAT_VERSION,
        "versions": versions(),
        "model": derivation.model.to_dict(),
        "steps": [
            {
                "title": step.title,
                "note": step.note,
                "assumed": step.assumed,
                "equations": [as_text(each) for each in step.equations],
            }
            for step in derivation.steps
        ],
        "closed_forms": {name: str(form) for name, form in derivation.closed_forms.items()},
        "equations": {name: equation(each) for name, each in derivation.equations.items()},
        "boundaries": {name: equation(each) for name, each in derivation.boundaries.items()},
    }
