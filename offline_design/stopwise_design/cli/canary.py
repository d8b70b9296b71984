"""`stopwise canary`"""

import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

from stopwise.clock import Clock
from stopwise.errors import InputError
from stopwise.readers.reading import Options
from stopwise.terminal import remote
from stopwise.terminal.data import reading_flags, remarks_on
from stopwise.terminal.flags import Command
from stopwise.terminal.output import complain, json_option, plain, print_json
from stopwise.terminal.remote import Duration, warn
from stopwise_design.cli.showing import progress

if TYPE_CHECKING:
    from stopwise_design.canary.config import Config
    from stopwise_design.canary.gate import Gate, Standing
    from stopwise_design.canary.votes import Intervals

_STATUS = {"pass": 0, "fail": 3, "undecided": 4}


def _share(context: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    """Checked here too, so that the message names the flag."""
    from stopwise_design.canary.config import share

    try:
        if text is not None:
            share(str(parameter.name), text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    return text


def _share_option(flag: str, text: str) -> Callable[[Command], Command]:
    return click.option(flag, metavar="PERCENT", callback=_share, help=text)


@click.command("canary")
@click.argument("data", metavar="[FILE]", required=False)
@remote.prometheus_option
@click.option("--canary", metavar="PROMQL", help="One series, of the new release. Or a column of FILE.")
@click.option("--baseline", metavar="PROMQL", help="The same of the old one.")
@_share_option("--worse-by", "How much worse must be caught.  [default: 50%]")
@click.option("--direction", type=click.Choice(["up", "down"]), help="Which way is worse.  [default: up]")
@click.option("--counts", is_flag=True, help="They count events in an interval, such as errors.")
@click.option("--canary-requests", metavar="PROMQL", help="For counts: out of how many, if the groups differ in size.")
@click.option("--baseline-requests", metavar="PROMQL", help="The same of the baseline.")
@_share_option("--floor", "For counts: the errors a request that may go unnoticed.  [default: 0.1%]")
@_share_option("--max-error", "How often a good canary may fail, and a bad one pass.  [default: 5%]")
@_share_option("--max-miss", "Another limit for the latter.")
@click.option("--deadline", type=Duration(), help="When to give up.  [default: by the test, such as 206 intervals]")
@click.option("--every", type=Duration(), help="The length of an interval.  [default: 1m, or a query's longer window]")
@click.option("--config", metavar="FILE", help="Settings, and several checks, in TOML.")
@click.option("--backtest", is_flag=True, help="Run one test after another over FILE, or over the queries' past.")
@json_option
@remote.range_flags
@remote.offset_option
@remote.access_flags
@reading_flags
def command(
    data: str | None, config: str | None, backtest: bool, as_json: bool, options: Options, **flags: Any
) -> None:
    """Compare a canary with its baseline, and exit with the verdict: 0 pass, 3 fail or 4 undecided.

    It reads two queries as their samples come. Or it reads FILE, which has the columns canary and baseline.
    """
    from stopwise_design.canary.config import load_config

    access = remote.take_access(flags)
    span = {name: flags.pop(name) for name in ("history", "since", "until")}
    if data and access:
        raise click.UsageError("give either FILE or --prometheus. With FILE, leave out all flags for a server.")
    if any(span.values()) and (data or not backtest):
        raise click.UsageError("--history, --from and --until need --backtest and --prometheus. Else leave them out.")
    settings = load_config(config, access, flags, from_file=data is not None)
    if data is None:
        _of_queries(settings, remote.time_range(span, options, Clock()) if backtest else None, as_json)
    else:
        _of_file(data, settings, options, backtest, as_json)


def _of_file(path: str, config: "Config", options: Options, backtest: bool, as_json: bool) -> None:
    from stopwise_design.canary.files import read_intervals
    from stopwise_design.fit.history import usual_step

    intervals, config = read_intervals(path, config, options, remarks_on(path))
    every = usual_step(intervals.times) or config.every
    gate = _gate(config, every)
    if backtest:
        _backtest(gate, config, intervals, as_json)
    else:
        _decide(gate, [intervals], as_json)


def _of_queries(config: "Config", past: tuple[float, float] | None, as_json: bool) -> None:
    from stopwise_design.canary.queries import Queries

    queries = Queries(config, Clock(), warn)
    queries.probe()
    gate = _gate(config, queries.every)
    if past:
        _backtest(gate, config, queries.past(*past), as_json)
    else:
        _decide(gate, queries.coming(gate.deadline), as_json)


def _gate(config: "Config", every: float | None) -> "Gate":
    from stopwise_design.canary import words
    from stopwise_design.canary.gate import Gate, deadline_of

    deadline = deadline_of(config, every or remote.EVERY)
    with progress("designing the test"):
        gate = Gate.of(config, deadline)
    for line in words.announcement(gate, every):
        complain(plain(line))
    if warning := words.haste(gate):
        warn(warning)
    return gate


def _decide(gate: "Gate", arrivals: Iterable["Intervals"], as_json: bool) -> None:
    from stopwise_design.canary import words

    def show(standing: "Standing") -> None:
        for line in words.evidence(gate, standing):
            complain(plain(line))

    verdict, standing = gate.run(arrivals, show)
    outcome = words.outcome(gate, verdict, standing)
    for misgiving in words.misgivings(gate, standing):
        warn(misgiving)
    _print(outcome, words.told(outcome), as_json)
    sys.exit(_STATUS[outcome["decision"]])


def _backtest(gate: "Gate", config: "Config", past: "Intervals", as_json: bool) -> None:
    from stopwise_design.canary import words
    from stopwise_design.canary.backtest import least_change, verdicts

    with progress("testing the past"):
        if not (found := list(verdicts(gate, past))):
            raise InputError(f"no test ends within the {len(past):,} intervals of the past. Give a longer one.")
        least = {name: least_change(own, config.limits, gate.deadline, past) for name, own in config.checks.items()}
    if len(found) * config.limits[0] < 1:
        warn("there are too few tests to show whether the limit is kept. Give a longer past.")
    outcome = words.backtest_outcome(gate, found, least)
    _print(outcome, words.backtest_told(outcome, config), as_json)


def _print(outcome: dict[str, Any], lines: Iterable[str], as_json: bool) -> None:
    if as_json:
        print_json(outcome)
    else:
        print(*map(plain, lines), sep="\n")
