"""Spreading compiled loops over the cores. Results never depend on the number of threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numba

Result = TypeVar("Result")
PIECES = 8
_WORTH_THREADS = 100_000


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)


def run_all(jobs: Iterable[Callable[[], Result]]) -> list[Result]:
    """The results of independent jobs, in order. The jobs must not start jobs of their own."""
    return list(_pool(os.getpid()).map(lambda job: job(), jobs))


def over_rows(kernel: Callable[..., Any], rows: int, work: int, *arguments: Any) -> None:
    """Call `kernel(first, end, *arguments)` on ranges that cover the rows; `work` is the operations in a row."""
    if rows * work < _WORTH_THREADS:
        kernel(0, rows, *arguments)
        return
    cuts = [rows * piece // PIECES for piece in range(PIECES + 1)]
    for _ in _pool(os.getpid()).map(lambda piece: kernel(cuts[piece], cuts[piece + 1], *arguments), range(PIECES)):
        pass
