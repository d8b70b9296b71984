"""Flags that the designer's commands share."""

import math
import os
from collections.abc import Callable
from typing import Any

import click

from stopwise.errors import InputError

VARY_HELP = "A parameter of the law and its range, or NAME=A,B,C.  [default: the one in which the hypotheses differ]"


class Finite(click.FloatRange):
    """A range that also refuses NaN."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value!r} is not a finite number.", param, ctx)
        return number


def output_option(metavar: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option("-o", "--output", required=True, metavar=metavar, help="The file to write.")


def refuse_overwriting(output: str, *inputs: str | None) -> None:
    for path in inputs:
        if path and os.path.exists(path) and os.path.exists(output) and os.path.samefile(path, output):
            raise InputError(f"{output}: is also the input, which writing would destroy. Choose another name for -o.")
