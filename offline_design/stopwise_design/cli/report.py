"""`stopwise report`"""

from dataclasses import replace
from pathlib import Path

import click

from stopwise.atomic import atomic_write, check_writable
from stopwise.readers.reading import Options
from stopwise.terminal.data import reading_flags, remarks_on, summarise
from stopwise.terminal.output import json_option, plain, print_json
from stopwise_design.cli.flags import output_option, refuse_overwriting
from stopwise_design.cli.showing import progress


@click.command("report")
@click.argument("policy_path", metavar="POLICY")
@click.argument("data", required=False)
@output_option("FILE.html")
@json_option
@reading_flags
def command(policy_path: str, data: str | None, output: str, as_json: bool, options: Options) -> None:
    """Write one self-contained page of pictures of a policy, and of what it makes of DATA."""
    from stopwise.engine.engine import Engine
    from stopwise.engine.kernel import TALLIES
    from stopwise.policy import Policy
    from stopwise.readers.files import read
    from stopwise_design.fit.history import gather
    from stopwise_design.report.page import page

    engine, remarks = Engine(Policy.load(policy_path)), remarks_on(data or "")
    check_writable(output)
    refuse_overwriting(output, policy_path, data)
    history = {}
    if data:
        chunks = read(data, replace(options, categories=engine.policy.encoding.categories), remarks)
        history = gather(chunk._replace(values=engine.numbers(chunk.values)) for chunk in chunks)[0]
    with progress("drawing"):
        text = page(engine, " on ".join(Path(path).name for path in (policy_path, data) if path), history)
    with atomic_write(output) as file:
        file.write(text.encode())
    summarise({**dict(zip(TALLIES, engine.tallies.tolist(), strict=True)), **remarks.counts})
    print_json({"report": output}) if as_json else print(f"Wrote {plain(output)}.")
