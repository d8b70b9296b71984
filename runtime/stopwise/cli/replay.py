"""`stopwise replay`"""

import sys
from dataclasses import replace

import click

from stopwise.readers.reading import Options
from stopwise.terminal.data import reading_flags, remarks_on, summarise
from stopwise.terminal.output import complain, describe_pace, json_option, print_decisions
from stopwise.terminal.remote import Remote, observations, remote_flags


@click.command("replay")
@click.argument("policy_path", metavar="POLICY")
@click.argument("data", required=False)
@click.option(
    "--publish",
    type=click.Choice(["all", "changes"]),
    default="all",
    show_default=True,
    help="Print every decision, or only those that differ from the key's last.",
)
@click.option("--seed", type=click.IntRange(0), help="For randomised stopping.  [default: 0]")
@json_option
@reading_flags
@remote_flags()
def command(
    policy_path: str,
    data: str | None,
    remote: Remote | None,
    publish: str,
    seed: int | None,
    as_json: bool,
    options: Options,
) -> None:
    """Run a file, or the history of a query, through a policy and print the decisions.

    DATA is a data file, or - for standard input.
    """
    from stopwise.detector import SAME_DRAWS, Detector
    from stopwise.policy import Policy

    policy = Policy.load(policy_path)
    detector = Detector(policy, seed)
    remarks = remarks_on(data or "")
    printed = 0
    if seed is None and policy.certificate.get("randomised"):
        complain(f"warning: there is no --seed. {SAME_DRAWS}")
    warned = False
    for chunk in observations(data, remote, replace(options, categories=policy.encoding.categories), remarks):
        decisions = detector.update_many(*chunk)
        decisions = decisions.changes() if publish == "changes" else decisions
        print_decisions(decisions.as_dicts(), as_json)
        sys.stdout.flush()
        printed += len(decisions)
        if not warned and len(paces := detector._engine.other_paces()):
            warned = True
            others = f" So it is with {len(paces) - 1:,} more keys." if len(paces) > 1 else ""
            complain(f"warning: {describe_pace(*detector._engine.pace(paces[0]))}{others}")
    complain(f"{detector.counts['accepted']:,} observations, {printed:,} decisions.")
    summarise({**detector.counts, **remarks.counts})
