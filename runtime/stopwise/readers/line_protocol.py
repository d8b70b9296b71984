"""InfluxDB's line protocol: `measurement,tag=value field=1.5,other=2i 1773446400000000000`."""

import math
import re
from collections.abc import Iterator

import numpy as np

from stopwise.engine.values import from_epoch
from stopwise.readers.reading import Chunk, Options, Remarks
from stopwise.readers.text import key_text, require_decoded

_NAME = r"(?:[^ ,=\\]|\\.)+"
_VALUE = r'"(?:[^"\\]|\\.)*"|[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+|[iu])?|(?i:true|false|t|f)'
_PAIR = re.compile(rf"({_NAME})=({_NAME})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE})(?:,|$)")
_LINE = re.compile(
    rf"(?P<measurement>(?:[^ ,\\]|\\.)+)(?P<tags>(?:,{_NAME}={_NAME})*) +"
    rf"(?P<fields>{_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*)(?: +(?P<time>-?\d{{1,19}}))?"
)
_PASSED_OVER = "#", "CREATE DATABASE "  # `influx_inspect export` begins with these
_LOOKED_AT = 20  # lines


def _lines(text: str) -> Iterator[str]:
    return (line for each in text.split("\n") if (line := each.strip()) and not line.startswith(_PASSED_OVER))


def is_line_protocol(start: str) -> bool:
    lines = list(_lines("\n".join(start.split("\n", _LOOKED_AT)[:_LOOKED_AT])))
    return 2 * sum(bool(_LINE.fullmatch(line)) for line in lines) > len(lines)


def read_line_protocol(blocks: Iterator[str], options: Options, remarks: Remarks) -> Iterator[Chunk]:
    """Keys are those of annotated CSV: the field, the measurement and the tags' values, in the order of their names."""
    for block in blocks:
        keys = list[str]()
        cells = list[str]()
        times = list[float]()
        for line in _lines(block):
            if not (point := _LINE.fullmatch(line)):
                remarks.add("unreadable_rows", f"{line[:50]!r} is not line protocol. Such lines are skipped.")
                continue
            series = [point["measurement"], *(value for _, value in sorted(_PAIR.findall(point["tags"])))]
            for name, cell in _FIELD.findall(point["fields"]):
                if _is_wanted(_unescaped(name), cell, options, remarks):
                    keys.append(require_decoded(key_text(_unescaped("/".join([name, *series])))))
                    cells.append(cell)
                    times.append(float(point["time"] or math.nan))
        texts: list[str | None] = [_unescaped(cell.strip('"')) for cell in cells] if options.categories else []
        values = texts if any(cell[0] == '"' for cell in cells) else np.array(list(map(_number, cells)))
        yield Chunk(keys, values, from_epoch(np.array(times)))


def _is_wanted(name: str, cell: str, options: Options, remarks: Remarks) -> bool:
    if options.value_column and name not in options.value_column:
        return False
    if cell[0] == '"' and not options.categories:
        remarks.add("text_fields", f"the field {name[:50]!r} holds text. Such fields are not read.")
        return False
    return True


def _unescaped(text: str) -> str:
    return re.sub(r'\\([ ,="\\])', r"\1", text)


def _number(cell: str) -> float:
    return float(cell[0] in "tT") if cell[0].isalpha() else float(cell.rstrip("iu"))
