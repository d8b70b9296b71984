"""`stopwise plan`"""

from dataclasses import asdict
from itertools import groupby, islice
from typing import TYPE_CHECKING

import click

from stopwise.terminal.output import complain, json_option, print_json, print_table

if TYPE_CHECKING:
    from stopwise_design.study.sampling_plan import Stop


@click.command("plan")
@click.argument("policy_path", metavar="POLICY")
@click.option(
    "--up-to",
    type=click.IntRange(1, 1_000_000),
    default=10_000,
    show_default=True,
    help="The last observation to list.",
)
@json_option
def command(policy_path: str, up_to: int, as_json: bool) -> None:
    """Print a test of counts as accept and reject numbers, to follow by hand."""
    from stopwise.policy import Policy
    from stopwise_design.study.sampling_plan import counts_of, steps

    policy = Policy.load(policy_path)
    listed = list(islice(steps(policy), up_to))
    cap = None if policy.encoding.values else int(counts_of(policy).max())
    if not listed[-1].final:
        complain(f"warning: a test can last beyond {up_to:,} observations. Set [stopping] max_observations to end it.")
    if policy.certificate.get("randomised"):
        complain("warning: this plan needs a die. Set [stopping] at_random = false for one that does not.")
    if as_json:
        print_json({"policy": policy.hash, "cap": cap, "steps": [asdict(step) for step in listed]})
        return
    print("After each observation, add up all so far. Stop if the total is in that row, and else go on.")
    if cap is not None:
        print(f"Count an observation above {cap} as {cap}.")
    rows = []
    for stops, alike in groupby(listed, lambda step: step.stops):
        numbers = [step.observations for step in alike]
        cells = [", ".join(_totals(stop) for stop in stops if stop.decision == name) for name in policy.hypotheses]
        if stops:
            rows.append([_span(numbers[0], numbers[-1]), *(cell or "-" for cell in cells)])
    print()
    print_table(["after observation", *(f"decide {name}" for name in policy.hypotheses)], rows)


def _span(first: int, last: int) -> str:
    return str(first) if first == last else f"{first} to {last}"


def _totals(stop: "Stop") -> str:
    if stop.first is None:
        text = "any" if stop.last is None else f"{stop.last} or fewer"
    else:
        text = f"{stop.first} or more" if stop.last is None else _span(stop.first, stop.last)
    return text if stop.chance == 1 else f"{text} with chance {stop.chance:.4g}"
