"""Slow and plain versions of what the product computes. They share no code with it."""

import itertools

import numpy as np


def decisions(arrays, symbols, theta=0):
    """(position, decision, observations) of a deterministic policy, from the arrays of its file alone."""
    state, taken, found = arrays["start"][theta], 0, []
    successor, stop, decision, thetas, start = (arrays[name] for name in ("next", "stop", "decision", "theta", "start"))
    for position, symbol in enumerate(symbols, 1):
        state, taken = successor[state, symbol], taken + 1
        if stop[state] == 1:
            found.append((position, decision[state], taken))
            state, taken = start[thetas[state]], 0
    return found


def corners(lower, upper, outliers=0.0):
    """The extreme laws of a band, from every choice of masses at their bounds, with the outliers on one symbol."""
    count, found = len(lower), []
    for free, high in itertools.product(range(count), itertools.product([False, True], repeat=count)):
        law = np.where(high, upper, lower)
        law[free] += 1 - outliers - law.sum()
        if lower[free] - 1e-12 <= law[free] <= upper[free] + 1e-12:
            found += [law + outliers * unit for unit in np.eye(count)]
    return np.unique(np.round(found, 14), axis=0)


def chain_values(successor, stop, laws, payoff, cost):
    """The value on entering each state of an ordinary Markov chain, by one linear solve."""
    matrix = np.eye(len(stop))
    for state, symbol in np.ndindex(successor.shape):
        matrix[state, successor[state, symbol]] -= (1 - stop[state]) * laws[state][symbol]
    return np.linalg.solve(matrix, stop * payoff + (1 - stop) * cost)


def optimal_cost(laws, weights, costs, horizon):
    """The least weighted cost for exact laws [hypothesis, symbol] of two symbols, by induction over counts."""
    value = None
    for taken in range(horizon, -1, -1):
        ones = np.arange(taken + 1)
        z = laws[:, :1] ** (taken - ones) * laws[:, 1:] ** ones
        stopping = costs @ z - (costs[:, None] * z).max(axis=0)
        going = np.inf if value is None else weights @ z + value[:-1] + value[1:]
        value = np.minimum(stopping, going) if taken else going
    return value[0]


def best_robust_test(rates, weights, costs, horizon):
    """The least objective of any deterministic test of 0/1 data that ends by `horizon`, by listing them all.

    `rates` [hypothesis, (low, high)] bound the chance of a 1. A test is a vector: its worst error under each
    hypothesis, then its worst run length under each.
    """
    count = len(rates)
    low, high = np.tile(np.transpose(rates), 2)
    stopping = np.hstack([1 - np.eye(count), np.zeros((count, count))])
    tests = stopping
    for _ in range(horizon):
        after_zero, after_one = tests[:, None], tests[None]
        worst = after_zero + np.maximum(low * (after_one - after_zero), high * (after_one - after_zero))
        going = worst.reshape(-1, 2 * count) + np.repeat([0, 1], count)
        tests = np.vstack([stopping, going])
    return (going @ np.r_[costs, weights]).min()


def follow_plan(steps, masses):
    """The chance of each decision and the mean length of a printed plan, for counts 0, 1, ... with these masses."""
    going, decided, length = np.ones(1), {}, 0.0
    for step in steps:
        length += going.sum()
        going = np.convolve(going, masses)
        for stop in step["stops"]:
            totals = slice(stop["first"], None if stop["last"] is None else stop["last"] + 1)
            decided[stop["decision"]] = decided.get(stop["decision"], 0) + stop["chance"] * going[totals].sum()
            going[totals] *= 1 - stop["chance"]
    return decided, length
