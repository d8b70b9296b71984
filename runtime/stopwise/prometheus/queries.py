"""A named PromQL query, what it reads, and the keys of its series."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import promql_parser

from stopwise.errors import InputError
from stopwise.series_keys import METRIC, Labels, braced, plain_key, quoted, spelt

NAME = r"[A-Za-z_][A-Za-z0-9_.-]{0,99}"
_NAMED = re.compile(rf"\s*({NAME})\s*=(?![=~])(.*)", re.DOTALL)
_OPERATORS = {"Equal": "=", "NotEqual": "!=", "Re": "=~", "NotRe": "!~"}


@dataclass(frozen=True)
class Query:
    expression: str
    name: str | None = None

    @staticmethod
    def parse(text: str) -> "Query":
        """From `NAME=EXPRESSION`, or an expression alone."""
        named = _NAMED.fullmatch(text)
        query = Query(named[2].strip(), named[1]) if named else Query(text.strip())
        if not query.expression:
            raise InputError(f"--query {text[:80]!r} has no expression. Write it as NAME=EXPRESSION.")
        return query

    @cached_property
    def _nodes(self) -> list[Any]:
        """The parts of the expression, the whole first. There are none for a dialect that the parser does not know."""
        nodes: list[Any] = []
        try:
            promql_parser.walk(promql_parser.parse(self.expression), pre_visit=nodes.append)
        except ValueError:
            return []
        return nodes

    @cached_property
    def _vectors(self) -> list[Any]:
        return [node for node in self._nodes if isinstance(node, promql_parser.VectorSelector)]

    @property
    def metrics(self) -> list[str | None]:
        """The names of the metrics that it reads."""
        return list(dict.fromkeys(node.name for node in self._vectors))

    @cached_property
    def selectors(self) -> list[str]:
        """The raw series that it reads at the instant of evaluation, each as a selector."""
        present = [node for node in self._vectors if not (node.offset or node.at or node.matchers.or_matchers)]
        return list(dict.fromkeys(map(_selector, present)))

    @property
    def is_selector(self) -> bool:
        return len(self._nodes) == 1 == len(self.selectors)

    def key(self, labels: Labels) -> str:
        """Without a name of its own it goes by the metric's, and where a function has dropped that, by its text."""
        own = {label: value for label, value in labels.items() if label != METRIC}
        metric = labels.get(METRIC)
        if self.name is None:
            return plain_key(labels) if metric else f"{self.expression}{braced(own)}"
        return self.name + braced(own if self.metrics == [metric] else labels)


def _selector(node: Any) -> str:
    """The parser's own way to print one does not escape quotes."""
    matchers = [
        f"{spelt(each.name)}{_OPERATORS[str(each.op).removeprefix('MatchOp.')]}{quoted(each.value)}"
        for each in node.matchers.matchers
    ]
    return f"{node.name or ''}{{{','.join(matchers)}}}" if matchers else str(node.name)
