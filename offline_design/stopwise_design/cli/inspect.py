"""`stopwise inspect`"""

import click

from stopwise.terminal.output import json_option, print_json
from stopwise_design.cli.showing import progress, show
from stopwise_design.report.explanation import comparison, sections


@click.command("inspect")
@click.argument("policy_path", metavar="POLICY")
@click.option(
    "--compare/--no-compare",
    default=None,
    help="Also build and certify a fixed-size test and an SPRT.  [default: unless --json]",
)
@json_option
def command(policy_path: str, compare: bool | None, as_json: bool) -> None:
    """Print a policy's stored certificate, beside the classic tests."""
    from stopwise.policy import Policy

    policy = Policy.load(policy_path)
    others = {}
    if policy.normal is None and (not as_json if compare is None else compare):
        from stopwise_design.study.rivals import rivals

        with progress("certifying the classic tests"):
            others = rivals(policy)
    if as_json:
        print_json({**policy.certificate, "policy": policy.hash} | ({"comparison": others} if others else {}))
    else:
        show(
            policy,
            sections(policy.certificate, policy.spec) + ([comparison(policy.certificate, others)] if others else []),
        )
