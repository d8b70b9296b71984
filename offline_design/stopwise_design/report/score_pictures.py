"""The table of an adaptive policy, which is small enough to show whole, and its normal hypothesis."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from matplotlib.colors import ListedColormap

from stopwise.policy import Policy
from stopwise.policy.adaptive import GREATEST_SCORE, HIGH
from stopwise_design.model import scores
from stopwise_design.report.drawing import Picture, colour, finish, legend, panels

_LAST = ("quiet", "near", "beyond")  # by theta


def score_pictures(policy: Policy) -> Iterator[Picture]:
    yield _moves(policy)
    yield _band(policy)


def _symbol_names() -> list[str]:
    edges = [f"{edge:.2f}" for edge in scores.EDGES[np.abs(scores.EDGES) < GREATEST_SCORE]]
    inner = [f"{low}\nto {high}" for low, high in pairwise(edges)]
    return [f"under\n{edges[0]}", *inner, f"from\n{edges[-1]}", "stuck", "noisy", "rested"]


def _moves(policy: Policy) -> Picture:
    table = policy.table
    calm = np.flatnonzero((table.theta < scores.THETAS) & (table.stop == 0))
    evidence = table.log_z.max(axis=1)
    # States that differ only in the last score move alike.
    kinds = {(int(table.decision[state]), evidence[state]): int(state) for state in calm}
    states = [kinds[kind] for kind in sorted(kinds)]

    def named(state: int) -> str:
        leader = policy.hypotheses[table.decision[state]]
        return leader.upper() if table.stop[state] else f"{leader} {evidence[state]:g}" if leader != "normal" else "-"

    figure, (axes,) = panels(1, height=1.2 + 0.3 * len(states))
    successors = table.next[states]
    shades = ListedColormap(["white", *map(colour, range(1, len(policy.hypotheses)))])
    decided = table.decision[successors] * (table.stop[successors] > 0)
    axes.imshow(decided, cmap=shades, vmin=-0.5, vmax=len(policy.hypotheses) - 0.5, aspect="auto", alpha=0.5)
    for (row, symbol), state in np.ndenumerate(successors):
        axes.text(symbol, row, named(int(state)), ha="center", va="center")
    axes.set_xticks(range(successors.shape[1]), _symbol_names()[: successors.shape[1]])
    axes.set_yticks(range(len(states)), list(map(named, states)))
    axes.set(xlabel="score", ylabel="evidence so far")
    return finish(figure, "Decision regions", "Where each score leads while no alarm stands. Colours raise one.")


def _band(policy: Policy) -> Picture:
    figure, (axes,) = panels(1)
    rising = np.flatnonzero(scores.SIDES == HIGH)
    lines = [axes.semilogy(row[rising], "o-", color=colour(theta))[0] for theta, row in enumerate(policy.upper[0])]
    axes.set_xticks(range(len(rising)), np.array(_symbol_names())[rising])
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="size of the next score", ylabel="greatest chance")
    legend(axes, lines, [f"the last was {last}" for last in _LAST])
    return finish(figure, "The normal hypothesis", "The band within which the certificate holds, on either side.")
