"""`stopwise report`"""

from dataclasses import replace
from pathlib import Path

import click

from stopwise.atomic import atomic_write, check_writable
from stopwise.errors import InputError
from stopwise.readers.reading import Options
from stopwise.settings import suggestion
from stopwise.terminal.data import reading_flags, remarks_on, summarise
from stopwise.terminal.incidents import finished, groupings_of, incident_flags
from stopwise.terminal.output import json_option, plain, print_json
from stopwise.terminal.remote import Remote, observations, remote_flags
from stopwise_design.cli.flags import VARY_HELP, output_option, refuse_overwriting
from stopwise_design.cli.showing import progress


@click.command("report")
@click.argument("policy_path", metavar="POLICY")
@click.argument("data", required=False)
@output_option("FILE.html")
@click.option("--draw", metavar="KEY", multiple=True, help="A series to draw.  [default: the 12 with the most alarms]")
@click.option(
    "--geometry/--no-geometry",
    default=None,
    help="Also draw the table: its regions, worst cases and laws.  [default: unless an adaptive policy is given DATA]",
)
@click.option("--vary", metavar="NAME=FIRST:LAST", help=f"For the operating characteristic. {VARY_HELP}")
@incident_flags
@json_option
@reading_flags
@remote_flags()
def command(
    policy_path: str,
    data: str | None,
    remote: Remote | None,
    output: str,
    draw: tuple[str, ...],
    geometry: bool | None,
    vary: str | None,
    incidents_by: tuple[str, ...],
    at_least: int | None,
    as_json: bool,
    options: Options,
) -> None:
    """Write one self-contained page of the alarms that a policy raises on DATA, and of the policy."""
    from stopwise.engine.engine import Engine
    from stopwise.engine.kernel import TALLIES
    from stopwise.incidents.past import Recorder
    from stopwise.policy import Policy
    from stopwise_design.fit.history import gather
    from stopwise_design.report.page import page

    groupings = groupings_of(incidents_by, at_least)
    if groupings and not (data or remote):
        raise click.UsageError("--incidents-by needs DATA, or --prometheus with --query.")
    if draw and not (data or remote):
        raise click.UsageError("--draw needs DATA, or --prometheus with --query.")
    engine = Engine(Policy.load(policy_path))
    recorder = Recorder(Engine(engine.policy), groupings, at_least) if groupings else None
    remarks = remarks_on(data or "")
    check_writable(output)
    refuse_overwriting(output, policy_path, data)
    history = {}
    if data or remote:
        chunks = observations(data, remote, replace(options, categories=engine.policy.encoding.categories), remarks)
        chunks = recorder.passing(chunks) if recorder else chunks
        history = gather(chunk._replace(values=engine.numbers(chunk.values)) for chunk in chunks)[0]
    for key in draw:
        if key not in history:
            raise InputError(f"--draw: the data have no series {key[:200]!r}. {suggestion(key, history)}")
    if geometry is None:
        geometry = not (engine.adaptive and history)
    past = finished(recorder) if recorder else None
    title = " on ".join(Path(path).name for path in (policy_path, data) if path)
    with progress("drawing"):
        text = page(engine, title, history, draw, geometry, vary, past)
    with atomic_write(output) as file:
        file.write(text.encode())
    summarise({**dict(zip(TALLIES, engine.tallies.tolist(), strict=True)), **remarks.counts})
    print_json({"report": output}) if as_json else print(f"Wrote {plain(output)}.")
