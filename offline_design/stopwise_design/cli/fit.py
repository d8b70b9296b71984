"""`stopwise fit`"""

import shlex
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from stopwise.atomic import atomic_write, check_writable
from stopwise.errors import InputError
from stopwise.readers.reading import Options
from stopwise.terminal.data import ephemeral_option, kind_option, reading_flags, remarks_on, summarise
from stopwise.terminal.output import complain, json_option, plain, print_json
from stopwise.terminal.remote import Remote, observations, remote_flags
from stopwise_design.cli import fit_answers, fit_flags
from stopwise_design.cli.flags import Finite, output_option, refuse_overwriting
from stopwise_design.cli.showing import counted, progress

if TYPE_CHECKING:
    from stopwise_design.fit.adaptive.fitting import Fit as AdaptiveFit
    from stopwise_design.fit.adaptive.wishes import Wishes
    from stopwise_design.fit.fixed.fitting import Fit as FixedFit
    from stopwise_design.fit.history import Series

_FLAGS_OF = {
    "adaptive": ("direction", "min_change", "accept_after", "days_off", "kind", "ephemeral"),
    "fixed": ("shift", "tolerance", "outliers", "spread"),
}
_FIXED_BUDGET = "100000"


@click.command("fit")
@click.argument("data", required=False)
@output_option("SPEC.toml")
@click.option(
    "--false-alarm-every",
    metavar="N",
    help="The least mean time between false alarms, as a duration or in observations.  [default: 14d]",
)
@click.option(
    "--per",
    type=click.Choice(["key", "fleet"]),
    default="key",
    show_default=True,
    help="Whether that is for each series, or for all of them together.",
)
@click.option("--direction", type=click.Choice(["up", "down", "both"]), help="Which changes matter.  [default: both]")
@click.option("--min-change", metavar="SIZE", help="Ignore smaller changes: 20 in the series' units, or 10%.")
@click.option(
    "--accept-after",
    metavar="TIME",
    help="Take a level that stays this long for normal: a duration, observations, or never.  [default: 1d]",
)
@click.option(
    "--days-off",
    metavar="DAYS",
    multiple=True,
    help="Days that go like a weekend: dates, FROM..TO, or weekdays, with commas between.",
)
@kind_option
@ephemeral_option
@click.option("--exclude", metavar="FROM..TO", multiple=True, help="A stretch of the history to leave out.")
@click.option(
    "--model",
    type=click.Choice(list(_FLAGS_OF)),
    help="adaptive follows each series as it moves. fixed is for steady processes, and the next four flags select "
    "it.  [default: adaptive]",
)
@click.option("--shift", type=Finite(0.05, 1000), help="The smallest change to catch, in standard deviations.")
@click.option("--tolerance", type=Finite(0, 1000), help="The largest change to ignore, likewise.")
@click.option("--outliers", type=Finite(0, 0.25), help="The share of values that may be anything.")
@click.option(
    "--spread",
    type=Finite(1.2, 100),
    is_flag=False,
    flag_value=3.0,
    help="Also watch for the spread growing by this factor.  [alone: 3]",
)
@json_option
@reading_flags
@remote_flags()
def command(
    data: str | None,
    remote: Remote | None,
    output: str,
    exclude: tuple[str, ...],
    as_json: bool,
    options: Options,
    **flags: Any,
) -> None:
    """Learn what is normal from the history of one or many series, and write the spec of a monitor.

    DATA is a data file, or - for standard input. A week or two is best, and it may hold incidents.
    """
    model = _model(flags)
    wishes = fit_flags.wishes(flags | {"timezone": options.timezone}) if model == "adaptive" else None
    stretches = fit_flags.stretches(exclude, options)
    check_writable(output)
    refuse_overwriting(output, data)
    history, counts = _history(data, remote, options, stretches)
    with _about(data):
        found = _fit_adaptive(history, wishes) if wishes else _fit_fixed(history, flags)
    with atomic_write(output) as file:
        file.write(found.text.encode())
    summarise(counts)
    for note in found.notes:
        complain(f"note: {note}")
    if as_json:
        common = {
            "spec": output,
            "model": model,
            "observations": found.observations,
            "false_alarm_every": found.document["watch"]["false_alarm_every"],
            "trusted": not found.objections,
            "warnings": found.objections,
            "notes": found.notes,
            "counts": counts,
        }
        print_json(common | fit_answers.as_json(found, next(iter(history))))
    else:
        fit_answers.show(found, next(iter(history)))
        print(f"\nWrote {plain(output)}. Next: stopwise design {plain(shlex.quote(output))} -o policy.npz", flush=True)
    for warning in found.warnings():
        complain(f"warning: {warning}")


def _model(flags: dict[str, Any]) -> str:
    given = {model: [name for name in names if flags[name] not in (None, ())] for model, names in _FLAGS_OF.items()}
    model = flags["model"] or ("fixed" if given["fixed"] else "adaptive")
    for other, names in given.items():
        if other != model and names:
            cause = f"--model {model}" if flags["model"] else f"--{given[model][0]}"
            raise click.UsageError(f"--{names[0].replace('_', '-')} is for the {other} model, and {cause} is not.")
    return model


@contextmanager
def _about(data: str | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{data or 'the query'}: {error}") from None


def _history(
    data: str | None, remote: Remote | None, options: Options, stretches: list[tuple[float, float]]
) -> tuple[dict[str, "Series"], dict[str, int]]:
    """Each series in the order of time and without the stretches, and counts of what was irregular."""
    from stopwise_design.fit.history import gather

    remarks = remarks_on(data or "")
    history: dict[str, Series] = {}
    skipped = 0
    with progress("reading"):
        for source in remote.each() if remote else [None]:
            found, unusable = gather(observations(data, source, options, remarks, any_order=True))
            kind = source.kind() if source else "auto"
            history |= {key: replace(series, kind=kind) for key, series in found.items()}
            skipped += unusable
    counts = Counter({"not_finite": skipped, **remarks.counts})
    for key, series in history.items():
        ordered = series.in_order()
        counts.update(ordered.irregularities() | {"out_of_order": series.irregularities()["steps_back"]})
        with _about(data):
            history[key] = ordered.without(stretches)
        counts["excluded"] += len(series.values) - len(history[key].values)
    if stretches and not counts["excluded"]:
        complain("warning: --exclude left nothing out. Check its times, and --timezone.")
    return history, dict(counts)


def _fit_adaptive(history: dict[str, "Series"], wishes: "Wishes") -> "AdaptiveFit":
    from stopwise_design.fit.adaptive.fitting import fit

    return fit(history, wishes, counted)


def _fit_fixed(history: dict[str, "Series"], flags: dict[str, Any]) -> "FixedFit":
    from stopwise_design.fit.budget import Budget
    from stopwise_design.fit.fixed.fitting import fit
    from stopwise_design.fit.fixed.model import Wishes

    budget = Budget.parse(_FIXED_BUDGET if flags["false_alarm_every"] is None else flags["false_alarm_every"])
    wishes = Wishes(**{name: flags[name] for name in _FLAGS_OF["fixed"]})
    with progress("fitting"):
        return fit(history, wishes, budget, len(history) if flags["per"] == "fleet" else 1)
