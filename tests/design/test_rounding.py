"""Rounding successors to a lattice's nodes."""

import numpy as np
import pytest

from stopwise_design import load_spec
from stopwise_design.model.discretise import discretise
from stopwise_design.solver.lattices import Lattices
from stopwise_design.solver.layout import lay_out
from stopwise_design.solver.methods import Scales

DICE = [0.70, 0.25, 0.05], [0.62, 0.29, 0.09], [0.54, 0.32, 0.14]


def moves_near_the_start(dice, step, leader=None):
    """[state, symbol, hypothesis]: what a table adds to each log-likelihood ratio."""
    hypotheses = {f"h{k}": {"pmf": pmf, "max_error": 0.002} for k, pmf in enumerate(dice)}
    layout = lay_out(discretise(load_spec({"hypotheses": hypotheses})).problem)
    scales = Scales(step=step, observations=3000, gap=0.01, max_states=100_000)
    table = Lattices(layout, scales).solve(np.repeat([20_000, 1 / len(dice)], len(dice)), 1).table
    near = (np.abs(table.log_z) < 3).all(axis=1) & (table.stop == 0)
    if leader is not None:
        near &= table.log_z.argmax(axis=1) == leader
    return table.log_z[table.next[near]] - table.log_z[near, None]


@pytest.mark.parametrize("step", [0.075, 0.085, 0.095])
@pytest.mark.slow
def test_three_symbols_are_rounded_without_a_drift(step):
    """The drift that rounding adds is small beside that of the evidence, which is about a fifth of a step."""
    exact = np.log(DICE).T - np.log(DICE[0])[:, None]
    drift = DICE[0] @ (moves_near_the_start(DICE, step).mean(axis=0) - exact)
    assert np.abs(drift).max() < 0.1 * abs(DICE[0] @ exact[:, 1])


def test_a_move_of_less_than_a_step_is_made_from_every_state():
    """The first symbol is the only way down, so a state that dropped its move would be a wall."""
    moves = moves_near_the_start(DICE, step=0.17, leader=0)
    assert len(moves) > 50 and (moves[:, 0, 1] < -0.1).all()
