"""`stopwise certify`"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import click

from stopwise.errors import StopwiseError
from stopwise.terminal.output import complain, json_option, print_json
from stopwise_design.cli.showing import progress, show
from stopwise_design.report.explanation import sections

_GAP_ROUNDING = 1e-6


@click.command("certify")
@click.argument("policy_path", metavar="POLICY")
@click.option("--against", metavar="SPEC.toml", help="Certify under this spec's laws: what if the model is wrong?")
@json_option
def command(policy_path: str, against: str | None, as_json: bool) -> None:
    """Compute the certificate anew from a policy's table.

    Fails if the stored certificate does not match the table. Rechecking a test's lower bound can take as
    long as its design.
    """
    from stopwise.policy import Policy
    from stopwise_design.designer import certify
    from stopwise_design.model.spec import load_spec

    policy = Policy.load(policy_path)
    spec = load_spec(against) if against else None
    with progress("certifying"):
        certificate = certify(policy, spec)
    rechecked = certificate["lower_bound"] is not None and (policy.normal is not None or "proof" in certificate)
    if as_json:
        print_json(certificate | {"policy": policy.hash, "lower_bound_rechecked": rechecked})
    else:
        show(policy, sections(certificate, {**policy.spec, **spec.document()} if spec else policy.spec))
    if spec is not None:
        return
    stored = _as_meant(policy.certificate)
    figures = {name: value for name, value in _with_priming(stored, certificate).items() if name != "covers"}
    differing = list(_differences(figures, certificate, ""))
    if (certificate["gap"] or 0) < -_GAP_ROUNDING:
        differing.append("lower_bound, which is above what the table attains")
    if differing:
        raise StopwiseError(
            f"{policy_path}: the stored certificate differs from the table's in {', '.join(differing[:5])}. "
            "Design it again."
        )
    complain("The stored certificate matches the table.")
    if stored is not policy.certificate:
        complain("Its worst delays are those from normal. The ones computed here also cover a change between faults.")
    if certificate["lower_bound"] is not None and not rechecked:
        complain("The lower bound, and so the gap, was not rechecked: the policy has no proof of it. Design it again.")


def _as_meant(stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """A certificate without `delays_from_normal` has those as its worst delays."""
    if "delays" not in stored or "delays_from_normal" in stored:
        return stored
    return {
        **stored,
        "delays": {name: {"nominal": delay["nominal"]} for name, delay in stored["delays"].items()},
        "delays_from_normal": {name: delay["worst"] for name, delay in stored["delays"].items()},
    }


def _with_priming(stored: Mapping[str, Any], computed: Mapping[str, Any]) -> Mapping[str, Any]:
    """A certificate without `priming` leaves those observations out of its `max_observations`."""
    if "priming" in stored or "max_observations" not in stored:
        return stored
    return {**stored, "max_observations": stored["max_observations"] + computed.get("priming", 0)}


def _differences(stored: Any, computed: Any, field: str) -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(computed, Mapping):
        for name, value in stored.items():
            yield from _differences(value, computed.get(name), f"{field}.{name}".lstrip("."))
    elif isinstance(stored, list) and isinstance(computed, list):
        yield from _differences(dict(enumerate(stored)), dict(enumerate(computed)), field)
    elif isinstance(stored, float) and isinstance(computed, float):
        # Times beyond a million observations, and gaps, are differences of nearly equal numbers.
        if not math.isclose(
            stored, computed, rel_tol=1e-4 + 1e-11 * stored, abs_tol=_GAP_ROUNDING if field == "gap" else 1e-24
        ):
            yield field
    elif stored != computed:
        yield field
