"""`dmft figures`."""

from typing import Any

import click

from dmft._cli.output import print_json, print_table


@click.command()
@click.option("-o", "--output", "folder", required=True, metavar="DIR", help="The folder to write to.")
@click.option("--quick", is_flag=True, help="Use smaller, fewer and shorter simulations.")
@click.option("--only", multiple=True, metavar="N", help="Draw only this figure, 1 to 8. Repeat for more.")
@click.option("--format", default="png", metavar="png|svg|pdf", help="Of the pictures.  [default: png]")
@click.option("--seed", default="1", metavar="N", show_default=True, help="Draws the populations.")
@click.option("--workers", metavar="N", help="Threads.  [default: one per core]")
@click.option("--scheduler", "client", metavar="ADDRESS", help="Simulate on this Dask cluster.")
@click.option("--json", "as_json", is_flag=True, help="Print strict JSON instead of text.")
def figures(only: tuple[Any, ...], as_json: bool, **settings: Any) -> None:
    """Redraw the paper's eight figures, with the data beside each.

    \b
        dmft figures -o figures --quick
    """  # noqa: D301 - click needs the backspace character
    import verification

    rows = [
        {
            "picture": str(picture),
            "data": sorted(each.name for each in picture.parent.glob(f"{picture.stem}_*.csv")),
        }
        for picture in verification.figures(only=only or None, **settings)
    ]
    if as_json:
        print_json(rows)
    else:
        print_table([{"picture": row["picture"], "data files": len(row["data"])} for row in rows])
