"""`stopwise simulate`"""

from typing import Any

import click

from stopwise.terminal.output import json_option, print_json, print_table
from stopwise_design.cli.showing import progress


@click.command("simulate")
@click.argument("policy_path", metavar="POLICY")
@click.option(
    "--runs",
    type=click.IntRange(2, 10_000_000),
    default=10_000,
    show_default=True,
    help="Tests in each scenario.",
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@json_option
def command(policy_path: str, runs: int, seed: int, as_json: bool) -> None:
    """Run a policy on random data from its nominal and worst-case laws."""
    from stopwise.policy import Policy
    from stopwise_design.study.simulation import simulate

    policy = Policy.load(policy_path)
    with progress("simulating"):
        result = simulate(policy, runs, seed)
    if as_json:
        print_json(result)
        return
    figures = ("run_length",) if policy.normal is not None else ("error", "run_length")
    rows = [
        (
            found["truth"],
            found["laws"],
            *(f"{count:,}" for count in found["decisions"].values()),
            *(_figure(found, name) for name in figures),
        )
        for found in result["scenarios"]
    ]
    titles = {"error": "error [95%]", "run_length": "observations [95%]"}
    print_table(
        (
            "truth",
            "laws",
            *(f"decided {name}" for name in policy.hypotheses),
            *map(titles.__getitem__, figures),
        ),
        rows,
    )
    if policy.normal is not None:
        print("\nObservations are those to a false alarm under normal, and to the right alarm under a fault.")


def _figure(found: dict[str, Any], name: str) -> str:
    if found[name] is None:
        return "-" if name == "error" else f"{found['runs']} ended in {found['observations']:,}"
    low, high = found[f"{name}_interval"]
    return f"{found[name]:.4g} [{low:.4g}, {high:.4g}]"
