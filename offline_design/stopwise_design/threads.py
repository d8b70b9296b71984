"""Spreading compiled loops over the cores. Results never depend on the number of threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar

import numba

from stopwise_design import clock

Result = TypeVar("Result")
_PIECES = 8
_WORTH_THREADS = 100_000  # operations
_LONGEST_PIECE = 10_000_000  # operations between two looks at the clock


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)


def run_all(jobs: Iterable[Callable[[], Result]]) -> list[Result]:
    """The results of independent jobs, in order. The jobs must not start jobs of their own."""
    futures = [_pool(os.getpid()).submit(copy_context().run, _in_time, job) for job in jobs]
    wait(futures)  # so that none is still running when another's error is raised
    return [future.result() for future in futures]


def _in_time(job: Callable[[], Result]) -> Result:
    clock.check()
    return job()


def over_rows(kernel: Callable[..., Any], rows: int, work: int, *arguments: Any) -> None:
    """Call `kernel(first, end, *arguments)` on ranges that cover the rows; `work` is the operations in a row."""
    if rows * work < _WORTH_THREADS:
        clock.check()
        kernel(0, rows, *arguments)
        return
    pieces = max(_PIECES, rows * work // _LONGEST_PIECE)
    cuts = [rows * piece // pieces for piece in range(pieces + 1)]
    run_all(partial(kernel, first, end, *arguments) for first, end in pairwise(cuts))
