"""`dmft verify`."""

from typing import Any

import click

from dmft._cli.options import model_options, output_options, point_options
from dmft._cli.output import print_json, print_table
from verification._report.output import check_destination, write_output


@click.command()
@click.option(
    "--level", default="quick", metavar="quick|full", help="How much to simulate.  [default: quick]"
)
@click.option("--seed", metavar="N", help="Draws the cases and the populations.  [default: a new one]")
@model_options
@click.option(
    "--check",
    metavar="NAME",
    help="Only this check: state, response, fate, consensus, instability, oscillation, half, majority, "
    "mirror, uniform, binary, mobility, dynamics, moderates or late.",
)
@point_options
@click.option("--n", metavar="N", help="Size of the large populations, instead of the level's.")
@click.option("--trials", metavar="N", help="Number of large populations in a case, instead of the level's.")
@click.option("--workers", metavar="N", help="Threads.  [default: one per core]")
@click.option("--scheduler", "client", metavar="ADDRESS", help="Simulate on this Dask cluster.")
@output_options
def verify(as_json: bool, output: str | None, **settings: Any) -> None:
    """Compare the theory with simulation.

    \b
        dmft verify --seed 1 -o report.html
        dmft verify --model mine.toml --level full
        dmft verify --mu 0.6 --sigma 0.6 --gamma 0.5

    Exits with 1 if they disagree, or if the theory's phases could not be compared.
    """  # noqa: D301 - click needs the backspace character
    if output is not None:
        check_destination(output)

    import verification
    from verification._verify.report import overview, verification_report

    result = verification.verify(**settings)
    if as_json:
        print_json(result.to_dict())
    else:
        print_table([overview(outcome) for outcome in result.outcomes])
        click.echo(f"\n{result}")
    if output is not None:
        write_output(output, result.to_dict(), lambda: verification_report(result))
    if not result.passed:
        raise SystemExit(1)
