"""`dmft check`."""

import re
from collections.abc import Sequence
from typing import Any

import click
from click.core import ParameterSource

from dmft._cli.options import model_options, output_options, point_options
from dmft._cli.output import print_json
from dmft._core.errors import InputError
from verification._report.output import check_destination, write_output


# Unknown options pass through, since a formula may begin with a minus sign.
@click.command(context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]})
@click.argument("target", metavar="NAME FORMULA | FILE")
@click.argument("formula", required=False, metavar="")
@model_options
@point_options
@click.option(
    "--let",
    "--notation",
    "meanings",
    multiple=True,
    metavar="SYMBOL=VALUE|FILE",
    help="What a symbol of the text is in our names, as in 'M=m', or a TOML file of such. Repeat for more.",
)
@click.option(
    "--time-limit", default=10.0, show_default=True, metavar="SECONDS", help="For simplifying a formula."
)
@click.option(
    "--strict", is_flag=True, help="Fail also on what is not judged, or lacks a proof that could be had."
)
@output_options
def check(
    target: str,
    formula: str | None,
    model: str,
    meanings: tuple[str, ...],
    time_limit: float,
    strict: bool,
    as_json: bool,
    output: str | None,
    **fixed: Any,
) -> None:
    """Compare a formula with the derivation, or referee a LaTeX file.

    \b
        dmft check phi1 "Phi(Delta0 - Delta1)"
        dmft check paper.tex -o report.html
        dmft check paper.tex --model lotka_volterra --let 'M=m' --gamma 0

    Each equation of a file is tested as a consequence of those before it, and against a model only if
    --model gives one. Exits with 1 if one is refuted or suspect, or if none could be compared.
    """  # noqa: D301 - click needs the backspace character
    for argument in (target, formula or ""):
        if argument.startswith("--") and argument[2:3].isalpha():
            raise click.NoSuchOption(argument.partition("=")[0])
    if output is not None:
        check_destination(output)

    from dmft._model.model import resolve
    from dmft._model.names import GROUP_QUANTITIES
    from verification import check, check_latex
    from verification._formula.verdict import FALSE, TRUE, UNJUDGED
    from verification._manuscript.summary import summary

    is_model_given = click.get_current_context().get_parameter_source("model") != ParameterSource.DEFAULT
    definition = resolve(model) if is_model_given or formula is not None else None
    notation = _notation(meanings)
    options = {"model": definition, "time_limit": time_limit, "notation": notation, **fixed}
    if formula is not None:
        verdicts = [check(target, formula, **options)]
    elif target in GROUP_QUANTITIES:
        raise InputError(f'The formula is missing. Give it in quotes: dmft check {target} "...".')
    else:
        verdicts = check_latex(target, **options)

    data = [verdict.to_dict() for verdict in verdicts] if formula is None else verdicts[0].to_dict()
    if as_json:
        print_json(data)
    else:
        ending = ["", summary(verdicts)] if formula is None else []
        click.echo("\n".join([*map(str, verdicts), *ending]).lstrip())
    if output is not None:
        from verification._formula.report import checks_report

        given = {name: value for name, value in (fixed | {"notation": notation}).items() if value}
        manuscript, text = (target, summary(verdicts)) if formula is None else (None, "")
        write_output(
            output, data, lambda: checks_report(verdicts, definition, manuscript, time_limit, given, text)
        )
    kinds = {verdict.verdict for verdict in verdicts}
    is_unproved = any(each.verdict == "agrees" and not each.is_numerical for each in verdicts)
    if kinds & set(FALSE) or (strict and (is_unproved or kinds & set(UNJUDGED))) or not kinds & set(TRUE):
        raise SystemExit(1)


def _notation(meanings: Sequence[str]) -> dict[str, str]:
    """Read the values of --let. A later one prevails, so that an option can amend a file."""
    from verification._formula.options import read_notation

    notation: dict[str, str] = {}
    for text in (
        part for given in meanings for part in re.split(r"(?<!\\);(?![^()]*\))", given) if part.strip()
    ):
        key, equals, value = text.rpartition("=")
        if not equals and not text.lower().endswith(".toml"):
            raise InputError(f"--let takes SYMBOL=VALUE, as in --let 'M=m', or a .toml file, not {text!r}.")
        notation |= read_notation({key: value} if equals else text)
    return notation
