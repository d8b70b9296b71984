"""Putting the certificate and the pictures on one page."""

from importlib import resources

import jinja2

from stopwise.engine.engine import Engine
from stopwise.policy import Policy
from stopwise.terminal.output import moment, plain
from stopwise_design.fit.history import Series
from stopwise_design.report.data_pictures import DRAWN, Run, data_pictures, run_series
from stopwise_design.report.drawing import styled
from stopwise_design.report.explanation import Section, sections
from stopwise_design.report.policy_pictures import policy_pictures

_LISTED = 500


def page(engine: Engine, title: str, history: dict[str, Series]) -> str:
    """`history` may be empty."""
    policy, runs = engine.policy, run_series(engine, history)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, finalize=plain, trim_blocks=True
    )
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    with styled():
        found = [_findings(policy, runs), *data_pictures(policy, runs)] if runs else []
        parts = [*found, *sections(policy.certificate, policy.spec), *policy_pictures(policy)]
    return template.render(title=title, policy=policy, parts=parts)


def _findings(policy: Policy, runs: list[Run]) -> Section:
    changes = sorted(
        (change for run in runs for change in run.changes),
        key=lambda change: (change.time or 0, change.position),
    )
    header = ("key", "decision", "time", "position") + (
        ("began", "level", "expected") if policy.normal is not None else ()
    )
    rows = []
    for change in changes[:_LISTED]:
        began = str(change.began_position) if change.began_time is None else moment(change.began_time)
        levels = ("-" if level is None else f"{level:.4g}" for level in (change.level, change.expected))
        rows.append(
            (change.key, change.decision, moment(change.time), str(change.position), began, *levels)[: len(header)]
        )
    sentences = [f"{len(changes):,} changes of decision in {len(runs):,} series."]
    if len(changes) > _LISTED or len(runs) > DRAWN:
        sentences.append(
            f"At most {_LISTED} are listed, and the {DRAWN} series with the most are drawn. `stopwise replay` "
            "prints all."
        )
    return Section("Alarms", header, tuple(rows), tuple(sentences))
