"""`stopwise plan`"""

import sys
from collections.abc import Iterator
from itertools import groupby, islice
from typing import TYPE_CHECKING, Any

import click

from stopwise.terminal.output import complain, json_option, plain, print_json

if TYPE_CHECKING:
    from stopwise_design.study.sampling_plan import Counting, Step, Stop

_MOST_ROWS = 1_000_000


@click.command("plan")
@click.argument("policy_path", metavar="POLICY")
@click.option(
    "--up-to",
    type=click.IntRange(1, _MOST_ROWS),
    default=10_000,
    show_default=True,
    help="The last observation to list.",
)
@json_option
def command(policy_path: str, up_to: int, as_json: bool) -> None:
    """Print a test of counts as accept and reject numbers, to follow by hand."""
    from stopwise.policy import Policy
    from stopwise_design.study.sampling_plan import counting_of, steps

    policy = Policy.load(policy_path)
    counting = counting_of(policy)
    listed = list(islice(steps(policy), up_to))
    if not listed[-1].final:
        more = " Raise --up-to for more rows." if up_to < _MOST_ROWS else ""
        complain(
            f"warning: a test can last beyond {up_to:,} observations.{more} A test of up to a few thousand can be "
            "ended by [stopping] max_observations."
        )
    if policy.certificate.get("randomised"):
        complain("warning: this plan needs a die. Set [stopping] at_random = false for one that does not.")
    if as_json:
        how = {"unit": counting.unit, "floor": counting.floor, "cap": counting.cap}
        print_json({"policy": policy.hash, **how, "steps": list(map(_document, listed))})
        return
    print("\n".join(_instructions(counting)), end="\n\n")
    header = ["after observation", *(f"decide {plain(name)}" for name in policy.hypotheses)]
    _print_columns(header, list(_rows(listed, policy.hypotheses)))


def _document(step: "Step") -> dict[str, Any]:
    stops = [
        {"decision": stop.decision, "first": stop.first, "last": stop.last, "chance": stop.chance}
        for stop in step.stops
    ]
    return {"observations": step.observations, "stops": stops, "final": step.final}


def _instructions(counting: "Counting") -> Iterator[str]:
    yield "After each observation, add up all so far. Stop if the total is in that row, and else go on."
    counted = "an observation"
    if counting.unit > 1:
        yield f"First divide each observation by {counting.unit}, and round down."
        counted = "a result"
    if counting.floor is not None:
        yield f"Count {counted} below {counting.floor} as {counting.floor}."
    if counting.cap is not None:
        yield f"Count {counted} above {counting.cap} as {counting.cap}."


def _rows(listed: list["Step"], names: tuple[str, ...]) -> Iterator[list[str]]:
    for stops, alike in groupby(listed, lambda step: step.stops):
        numbers = [step.observations for step in alike]
        cells = [", ".join(_totals(stop) for stop in stops if stop.decision == name) for name in names]
        if stops:
            yield [_span(numbers[0], numbers[-1]), *(cell or "-" for cell in cells)]


def _print_columns(header: list[str], rows: list[list[str]]) -> None:
    """Laid out as by `print_table`, which would take minutes over a long plan."""
    first, *others = (max(map(len, column)) for column in zip(header, *rows, strict=True))
    line = "   ".join([f" {{:<{first}}}", *(f"{{:>{width}}}" for width in others)]) + "\n"
    heading = line.format(*header)
    print(heading + "-" * len(heading))
    sys.stdout.writelines(line.format(*row) for row in rows)


def _span(first: int, last: int) -> str:
    return str(first) if first == last else f"{first} to {last}"


def _totals(stop: "Stop") -> str:
    if stop.first is None:
        text = "any" if stop.last is None else f"{stop.last} or fewer"
    else:
        text = f"{stop.first} or more" if stop.last is None else _span(stop.first, stop.last)
    return text if stop.chance == 1 else f"{text} with chance {stop.chance:.4g}"
