"""`stopwise design`"""

import time
import warnings

import click

from stopwise.atomic import check_writable
from stopwise.terminal.output import complain, json_option, plain, print_json
from stopwise_design.cli.flags import Finite, output_option, refuse_overwriting
from stopwise_design.cli.showing import progress, show
from stopwise_design.defaults import GAP, MAX_STATES, TIME_LIMIT
from stopwise_design.report.explanation import sections


@click.command("design")
@click.argument("spec_path", metavar="SPEC.toml")
@output_option("POLICY.npz")
@click.option("--gap", type=Finite(0, min_open=True), default=GAP, show_default=True, help="How close to the optimum.")
@click.option(
    "--time-limit",
    type=Finite(0, min_open=True),
    default=TIME_LIMIT,
    show_default=True,
    help="Seconds for all of it, certifying included.",
)
@click.option("--max-states", type=click.IntRange(10), default=MAX_STATES, show_default=True, help="The largest table.")
@json_option
def command(spec_path: str, output: str, gap: float, time_limit: float, max_states: int, as_json: bool) -> None:
    """Solve a spec, certify the table and save the policy."""
    began = time.monotonic()
    from stopwise_design.designer import GapWarning, design
    from stopwise_design.model.spec import load_spec

    spec = load_spec(spec_path)
    check_writable(output)
    refuse_overwriting(output, spec_path)
    left = max(time_limit - (time.monotonic() - began), time_limit / 2)
    with progress("designing") as tell, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GapWarning)
        policy = design(spec, gap, time_limit=left, max_states=max_states, progress=tell)
    policy.save(output)
    if as_json:
        print_json({**policy.certificate, "policy": policy.hash})
    else:
        show(policy, sections(policy.certificate, policy.spec))
        print(f"\nWrote {plain(output)}.")
    for warning in caught:
        if warning.category is GapWarning:
            complain(f"warning: {warning.message}")
