"""Whether a query gives gauges or counters, from its expression and the types that the server has for its metrics."""

from collections.abc import Callable
from typing import Any

from promql_parser import (
    AggregateExpr,
    BinaryExpr,
    Call,
    MatrixSelector,
    NumberLiteral,
    ParenExpr,
    SubqueryExpr,
    VectorSelector,
)

GAUGE, COUNTER, UNKNOWN = "gauge", "counter", "auto"
_CONSTANT = "constant"
# What these give is of the kind of their first argument. Any other function or aggregation gives a gauge.
_KEEPING_FUNCTIONS = {
    "abs", "ceil", "floor", "round", "clamp_min", "label_join", "label_replace", "sort", "sort_desc", "scalar",
    "avg_over_time", "last_over_time", "max_over_time", "min_over_time",
}  # fmt: skip
_KEEPING_AGGREGATIONS = {"sum", "avg", "min", "max", "topk", "bottomk"}
_FILTERS = {"and", "unless", "==", "!=", "<", "<=", ">", ">="}
_COUNTING_PARTS = "_count", "_sum", "_bucket"  # of a histogram or a summary

Types = Callable[[str], set[str]]  # that the server has for a metric's name


def kind_of(node: Any, types: Types) -> str:
    kind = _kind(node, types)
    return GAUGE if kind == _CONSTANT else kind


def _kind(node: Any, types: Types) -> str:
    match node:
        case NumberLiteral():
            return _CONSTANT
        case VectorSelector():
            return _of_metric(node.name, types) if node.name else UNKNOWN
        case MatrixSelector():
            return _kind(node.vector_selector, types)
        case ParenExpr() | SubqueryExpr():
            return _kind(node.expr, types)
        case AggregateExpr() if str(node.op) in _KEEPING_AGGREGATIONS:
            return _kind(node.expr, types)
        case Call() if node.func.name in _KEEPING_FUNCTIONS | {"vector"}:
            return _kind(node.args[0], types)
        case BinaryExpr():
            return _of_operation(node, _kind(node.lhs, types), _kind(node.rhs, types))
    return GAUGE


def _of_metric(name: str, types: Types) -> str:
    """Metadata goes by a family's name, which in OpenMetrics lacks the `_total` of its counter."""
    if own := types(name):
        return COUNTER if own == {"counter"} else UNKNOWN if own & {"counter", "unknown", "untyped"} else GAUGE
    stem, _, last = name.rpartition("_")
    wanted = {"counter"} if last == "total" else {"histogram", "summary"} if f"_{last}" in _COUNTING_PARTS else set()
    return COUNTER if stem and wanted and wanted & types(stem) else UNKNOWN


def _of_operation(node: Any, left: str, right: str) -> str:
    operator = str(node.op)
    varying = {left, right} - {_CONSTANT}
    if operator in _FILTERS:
        is_test = node.modifier is not None and node.modifier.return_bool
        return GAUGE if is_test else right if left == _CONSTANT else left
    if len(varying) != 1:
        return UNKNOWN if varying else _CONSTANT
    (kind,) = varying
    if kind != COUNTER:
        return kind
    keeps_rising = operator in ("+", "or") or (operator == "*" and left == _CONSTANT)
    return COUNTER if keeps_rising or (operator in ("*", "/", "-") and right == _CONSTANT) else UNKNOWN
