"""Parsing PromQL with a parser that knows less of it than Prometheus does.

The parser misreads backticks, and refuses `1_000`, `holt_winters`, and some of Go's regular expressions. Only an
expression's shape is wanted of it. So it gets one in which each string is a token, and those are respelt.
"""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import promql_parser

from stopwise.series_keys import quoted, spelt

_STRING = r"""`[^`]*`|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'"""
_WORD = re.compile(rf"(?P<string>{_STRING})|(?P<comment>#[^\n]*)|(?P<number>\.?\d[\w.]*)|[A-Za-z_][\w:]*")
_TOKEN = re.compile(r'"#(\d+)"')
_RENAMED = re.compile(r"(?<![\w:])holt_winters(?=\s*\()")
_OPERATORS = {"Equal": "=", "NotEqual": "!=", "Re": "=~", "NotRe": "!~"}
_PAIRS = {")": "(", "]": "[", "}": "{"}
_PASTED = re.compile("[\u00a0\u200b\u2013\u2018\u2019\u201c\u201d]")  # as from a wiki or a chat
_OPEN_END = re.compile(r"(?:[-+*/%^=<>,@]|\b(?:and|or|unless|by|without|offset))\s*$")


@dataclass(frozen=True)
class Parsed:
    nodes: list[Any]  # the whole first; none if there is an objection
    objection: str | None  # the parser's, which may be to a dialect such as MetricsQL
    mistake: str | None  # what is wrong in any dialect
    strings: list[str]

    def selector(self, node: Any) -> str:
        matchers = [
            f"{spelt(each.name)}{_OPERATORS[str(each.op).removeprefix('MatchOp.')]}{quoted(each.value)}"
            for each in node.matchers.matchers
        ]
        text = f"{node.name or ''}{{{','.join(matchers)}}}" if matchers else str(node.name)
        return _TOKEN.sub(lambda token: self.strings[int(token[1])], text)


def parse(expression: str) -> Parsed:
    strings: list[str] = []

    def respelt(word: re.Match[str]) -> str:
        if word["string"]:
            strings.append(word[0])
            return f'"#{len(strings) - 1}"' if word[0][1:-1] else '""'
        return "" if word["comment"] else word[0].replace("_", "") if word["number"] else word[0]

    shape = _RENAMED.sub("double_exponential_smoothing", _WORD.sub(respelt, expression))
    nodes: list[Any] = []
    try:
        promql_parser.walk(promql_parser.parse(shape), pre_visit=nodes.append)
    except ValueError as error:
        return Parsed([], str(error)[:200], _mistake(shape), strings)
    return Parsed(nodes, None, None, strings)


def parses_as_it_is(expression: str) -> bool:
    with suppress(ValueError):
        promql_parser.parse(expression)
        return True
    return False


def _mistake(shape: str) -> str | None:
    if pasted := _PASTED.search(shape):
        return f"it has a {unicodedata.name(pasted[0]).lower()}"
    opened = []
    for mark in re.findall(r"""[][(){}"'`]""", _TOKEN.sub("", shape).replace('""', "")):
        if mark in _PAIRS.values():
            opened.append(mark)
        elif mark not in _PAIRS:
            return f"a string that begins with {mark} is not closed"
        elif not opened or opened.pop() != _PAIRS[mark]:
            return f"a {mark} has no {_PAIRS[mark]}"
    if opened:
        return f"a {opened[-1]} is not closed"
    return "it ends in the middle" if _OPEN_END.search(shape) or not shape.strip() else None
