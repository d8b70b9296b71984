"""`stopwise curve`"""

import click

from stopwise.terminal.output import json_option, plain, print_json, print_table
from stopwise_design.cli.flags import VARY_HELP
from stopwise_design.cli.showing import progress


@click.command("curve")
@click.argument("policy_path", metavar="POLICY")
@click.option("--vary", metavar="NAME=FIRST:LAST", help=VARY_HELP)
@click.option("--points", type=click.IntRange(2, 1000), default=21, show_default=True, help="In a range.")
@click.option("--hypothesis", metavar="NAME", help="Whose law has the other parameters.  [default: the first]")
@json_option
def command(policy_path: str, vary: str | None, points: int, hypothesis: str | None, as_json: bool) -> None:
    """Print the chance of each decision and the mean run length, as a parameter of the law varies."""
    from stopwise.errors import InputError
    from stopwise.policy import Policy
    from stopwise_design.study.curve import curve, default_vary, example_vary, parse_vary

    policy = Policy.load(policy_path)
    varied = parse_vary(policy, vary, hypothesis, points) if vary else default_vary(policy)
    if varied is None:
        example = example_vary(policy, hypothesis)
        raise InputError(f"the hypotheses do not differ in just one parameter. Name one, as in --vary {example}.")
    with progress("computing"):
        found = curve(policy, varied)
    if as_json:
        print_json(found)
        return
    others = "".join(f", {name} = {value}" for name, value in found["law"].items() if name != "family")
    print(plain(f"Independent observations of {found['law']['family']}{others}:"))
    kind = "decides" if policy.normal is None else "first alarm"
    header = [varied.parameter, *(f"{kind} {name}" for name in found["points"][0]["decisions"]), "mean observations"]
    rows = [
        (
            f"{point['value']:.6g}",
            *(f"{chance:.4f}" for chance in point["decisions"].values()),
            "unbounded" if point["run_length"] is None else f"{point['run_length']:,.1f}",
        )
        for point in found["points"]
    ]
    print_table(header, rows)
