"""`stopwise decisions`"""

import click

from stopwise.terminal.output import complain, json_option, print_decisions


@click.command("decisions")
@click.option("--state", required=True, metavar="DIR", help="The daemon's state folder.")
@click.option("--after", type=click.IntRange(0), default=0, metavar="ID", help="Only those with a greater id.")
@json_option
def command(state: str, after: int, as_json: bool) -> None:
    """Print the decisions that a daemon has stored."""
    from stopwise.daemon.state.store import read_decisions

    for page in read_decisions(state, after):
        if page[0]["id"] > after + 1:
            complain(f"note: the decisions {after + 1} to {page[0]['id'] - 1} are past their retention.")
        print_decisions(page, as_json)
        after = page[-1]["id"]
