"""`stopwise fit`"""

import math
from collections.abc import Mapping
from typing import Any

import click

from stopwise.atomic import atomic_write, check_writable
from stopwise.errors import InputError
from stopwise.readers.reading import Options
from stopwise.terminal.data import reading_flags, remarks_on, summarise
from stopwise.terminal.output import complain, json_option, plain, print_json, print_table
from stopwise_design.cli.flags import Finite, output_option, refuse_overwriting

_SHOWN = 12


@click.command("fit")
@click.argument("data")
@output_option("SPEC.toml")
@click.option(
    "--false-alarm-every",
    default="100000",
    show_default=True,
    metavar="N",
    help="Observations between false alarms on one key, or a duration such as 30d.",
)
@click.option(
    "--shift",
    type=Finite(0.05, 1000),
    help="The smallest change to catch, in standard deviations.  [default: 3]",
)
@click.option(
    "--tolerance",
    type=Finite(0, 1000),
    help="The largest change to ignore.  [default: from the history, at least 0.3 of the shift]",
)
@click.option(
    "--outliers",
    type=Finite(0, 0.25),
    help="The share of values that may be anything.  [default: from the history, at least 0.02]",
)
@click.option(
    "--spread",
    type=Finite(1.2, 100),
    is_flag=False,
    flag_value=3.0,
    help="Also watch for the spread growing by this factor.  [alone: 3]",
)
@json_option
@reading_flags
def command(data: str, output: str, false_alarm_every: str, as_json: bool, options: Options, **wishes: Any) -> None:
    """Estimate a watch spec from the history of one or many series.

    DATA is a CSV, TSV or JSON file, or - for standard input. It should show normal behaviour.
    """
    from stopwise.readers.files import read
    from stopwise_design.fit.fixed.fitting import fit
    from stopwise_design.fit.fixed.model import Wishes
    from stopwise_design.fit.history import gather

    check_writable(output)
    refuse_overwriting(output, data)
    remarks = remarks_on(data)
    history, skipped = gather(read(data, options, remarks))
    counts = {"not_finite": skipped, **remarks.counts}
    for series in history.values():
        for name, count in series.irregularities().items():
            counts[name] = counts.get(name, 0) + count
    try:
        found = fit(history, Wishes(**wishes), false_alarm_every)
    except InputError as error:
        raise InputError(f"{data}: {error}") from None
    with atomic_write(output) as file:
        file.write(found.text.encode())
    summarise(counts)
    for note in found.notes:
        complain(f"note: {note}")
    for warning in found.warnings():
        complain(f"warning: {warning}")
    baseline = found.document["baseline"]
    baselines = baseline.get("keys") or {next(iter(history)): baseline}
    if as_json:
        shown = ("level", "scale", "skew", "correlation", "period")
        print_json(
            {
                "spec": output,
                "observations": found.observations,
                "false_alarm_every": found.document["watch"]["false_alarm_every"],
                "trusted": not found.objections,
                "warnings": found.objections,
                "notes": found.notes,
                "baselines": {key: {name: own.get(name) for name in shown} for key, own in baselines.items()},
                "counts": counts,
            }
        )
        return
    rows = [
        _row(key, own, baseline.get("usual", False), key in found.objections)
        for key, own in list(baselines.items())[:_SHOWN]
    ]
    print_table(("series", "level", "spread", "correlation", "pattern", "held-out check"), rows)
    if len(baselines) > _SHOWN:
        print(f"... and {len(baselines) - _SHOWN:,} more series.")
    print(f"\nWrote {plain(output)}. Next: stopwise design {plain(output)} -o policy.npz")


def _row(key: str, own: Mapping[str, Any], usual: bool, doubted: bool) -> tuple[str, ...]:
    pattern = "none" if "period" not in own else "daily" if math.isclose(own["period"], 86400) else "weekly"
    spread = "mostly constant" if usual else f"{own['scale']:.3g}" + (", skewed" if "skew" in own else "")
    return (
        key,
        f"{own['level']:.4g}",
        spread,
        f"{own.get('correlation', 0):.2f}",
        pattern,
        "FAILED" if doubted else "passed",
    )
