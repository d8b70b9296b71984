"""`stopwise certify`"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import click

from stopwise.errors import StopwiseError
from stopwise.terminal.output import complain, json_option, print_json
from stopwise_design.cli.showing import progress, show
from stopwise_design.report.explanation import sections


@click.command("certify")
@click.argument("policy_path", metavar="POLICY")
@click.option("--against", metavar="SPEC.toml", help="Certify under this spec's laws: what if the model is wrong?")
@json_option
def command(policy_path: str, against: str | None, as_json: bool) -> None:
    """Compute the certificate anew from a policy's table.

    Fails if the stored certificate does not match the table.
    """
    from stopwise.policy import Policy
    from stopwise_design.designer import certify
    from stopwise_design.model.spec import load_spec

    policy, spec = Policy.load(policy_path), load_spec(against) if against else None
    with progress("certifying"):
        certificate = certify(policy, spec)
    if as_json:
        print_json(certificate | {"policy": policy.hash})
    else:
        show(policy, sections(certificate, {**policy.spec, **spec.document()} if spec else policy.spec))
    if spec is None:
        if differing := list(_differences(policy.certificate, certificate, "")):
            raise StopwiseError(
                f"{policy_path}: the stored certificate differs from the table's in {', '.join(differing[:5])}. "
                "Design it again."
            )
        complain("The stored certificate matches the table.")


def _differences(stored: Any, computed: Any, field: str) -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(computed, Mapping):
        for name, value in stored.items():
            yield from _differences(value, computed.get(name), f"{field}.{name}".lstrip("."))
    elif isinstance(stored, list) and isinstance(computed, list):
        yield from _differences(dict(enumerate(stored)), dict(enumerate(computed)), field)
    elif isinstance(stored, float) and isinstance(computed, float):
        # Times beyond a million observations, and gaps, are differences of nearly equal numbers.
        if not math.isclose(stored, computed, rel_tol=1e-4 + 1e-11 * stored, abs_tol=1e-6 if field == "gap" else 1e-24):
            yield field
    elif stored != computed:
        yield field
