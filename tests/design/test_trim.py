"""Spending what a table leaves under its limits."""

import numpy as np
import pytest

from ordinary import draw
from stopwise_design import load_spec
from stopwise_design.certificate.repeated import evaluate
from stopwise_design.model.discretise import discretise
from stopwise_design.solver import trim
from stopwise_design.solver.keeper import within_limits
from stopwise_design.solver.lattices import Lattices
from stopwise_design.solver.layout import lay_out
from stopwise_design.solver.methods import Scales

SCALES = Scales(step=0.8, observations=11, gap=0.01, max_states=100_000)


def share_saved():
    """On three Markov bands with five values of theta, from multipliers that are too high."""
    problem = discretise(load_spec(draw(41)[0])).problem
    table = Lattices(lay_out(problem), SCALES).solve(np.array([9, 25, 200, 1 / 3, 1 / 3, 1 / 3]), 4).table
    whole = evaluate(problem, table, SCALES.slack)
    tables = list(trim.trimmed(whole, False, SCALES.slack))
    assert within_limits(whole)
    assert all(np.nanmax(each.values / problem.figures.limit) < 1.05 for each in tables)
    return 1 - min(each.objective for each in tables if within_limits(each)) / whole.objective


@pytest.mark.slow
def test_errors_hold_from_starts_that_are_not_the_worst():
    assert share_saved() > 0.02


@pytest.mark.slow
def test_a_table_with_far_more_states_than_candidates_is_trimmed(monkeypatch):
    monkeypatch.setattr(trim, "_CANDIDATES", 100)
    assert share_saved() > 0.02
