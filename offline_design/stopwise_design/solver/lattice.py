"""A log-spaced lattice of ratios of z, and the interpolation on it that underestimates concave functions.

A node is scaled so that its largest coordinate, its face, is 1. Coordinate k is then `exp(-step * digit)`
for a digit below `depth[k]`, and 0 for the digit `depth[k]`. A point is a non-negative combination of the
corners of one simplex, with weights linear in z. The simplices' walls include the planes z[i] = z[j], on
which the stopping cost has its kinks.
"""

import math
from typing import NamedTuple

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled

_SERIES_UP_TO = 0.3


class Lattice(NamedTuple):
    step: float
    rise: float  # exp(step) - 1
    depth: Ints  # [coordinate]
    stride: Ints  # [face, coordinate]
    offset: Ints  # where each face's nodes begin, and at the end the number of nodes for one theta
    decision: Ints  # [coordinate]: the hypothesis whose error it stands for, or -1


def node_count(step: float, reach: Floats, thetas: int) -> int:
    sizes = [math.ceil(extent / step) + 2 for extent in reach]
    return thetas * sum(math.prod(sizes) // size for size in sizes)


def make_lattice(step: float, reach: Floats, decision: Ints) -> Lattice:
    """A lattice on which coordinate k goes down to at least `exp(-reach[k])` before it drops to 0."""
    depth = np.ceil(reach / step).astype(np.int64) + 1
    stride = np.zeros((len(depth), len(depth)), np.int64)
    offset = np.zeros(len(depth) + 1, np.int64)
    for face in range(len(depth)):
        size = 1
        for k in reversed(range(len(depth))):
            if k != face:
                stride[face, k] = size
                size *= depth[k] + 1
        offset[face + 1] = offset[face] + size
    return Lattice(float(step), math.expm1(step), depth, stride, offset, decision)


@compiled(allocates=False, forceinline=True)
def largest(log_z: Floats) -> int:
    best = 0
    for k in range(1, len(log_z)):
        if log_z[k] > log_z[best]:
            best = k
    return best


@compiled(allocates=False, forceinline=True)
def winner(log_z: Floats, decision: Ints) -> int:
    """The hypothesis whose coordinates sum to most. Each hypothesis's are adjacent."""
    best = 0
    most = -np.inf
    total = -np.inf
    for k in range(len(log_z)):
        if decision[k] < 0:
            break
        total = np.logaddexp(total, log_z[k]) if k and decision[k] == decision[k - 1] else log_z[k]
        if total > most:
            best = decision[k]
            most = total
    return best


@compiled(allocates=False, forceinline=True)
def costs(log_z: Floats, decision: Ints, running: Floats) -> tuple[float, float]:
    """g(z), the cost of stopping, and c . z, the cost of one more observation."""
    decided = winner(log_z, decision)
    stopping = 0.0
    observing = 0.0
    for k in range(len(log_z)):
        z = np.exp(log_z[k])
        observing += running[k] * z
        if decision[k] >= 0 and decision[k] != decided:
            stopping += z
    return stopping, observing


@compiled(allocates=False, forceinline=True)
def locate(lattice: Lattice, node: int, log_z: Floats) -> int:
    """Write the node's log z, and return its theta."""
    theta, rest = divmod(node, lattice.offset[-1])
    face = 0
    while rest >= lattice.offset[face + 1]:
        face += 1
    rest -= lattice.offset[face]
    for k in range(len(log_z)):
        digit = 0
        if k != face:
            digit, rest = divmod(rest, lattice.stride[face, k])
        log_z[k] = -np.inf if digit == lattice.depth[k] else -lattice.step * digit
    return int(theta)


@compiled(allocates=False, forceinline=True)
def nearest(lattice: Lattice, log_z: Floats, theta: int) -> int:
    """The closest node whose zero coordinates are those of z."""
    face = largest(log_z)
    node = theta * lattice.offset[-1] + lattice.offset[face]
    for k in range(len(log_z)):
        digit = min((log_z[face] - log_z[k]) / lattice.step + 0.5, lattice.depth[k] - 1.0)
        node += (int(digit) + (log_z[k] == -np.inf)) * lattice.stride[face, k]
    return int(node)


@compiled(allocates=False, forceinline=True)
def _expm1(x: float) -> float:
    """For x >= 0. On fine lattices it is a series without its terms below 1e-10, and so never too large."""
    if x > _SERIES_UP_TO:
        return float(np.exp(x) - 1)
    square = x * x
    low = (1 + x * (1 / 2)) + square * (1 / 6 + x * (1 / 24))
    high = (1 / 120 + x * (1 / 720)) + square * (1 / 5040 + x * (1 / 40320))
    return x * (low + square * square * high)


@compiled(allocates=False, forceinline=True)
def simplex(lattice: Lattice, log_z: Floats, theta: int, nodes: Ints, weights: Floats) -> None:
    """Write the nodes and weights, one of each for every coordinate, that add up to z."""
    count = len(log_z)
    step = lattice.step
    per_step = 1 / step
    per_rise = 1 / lattice.rise
    face = largest(log_z)
    top = log_z[face]
    node = theta * lattice.offset[-1] + lattice.offset[face]
    placed = 0
    # Sort the coordinates by how far up their cell they lie; `nodes` holds their strides meanwhile.
    for k in range(count):
        if k == face:
            continue
        down = (top - log_z[k]) * per_step
        last = lattice.depth[k] - 1
        if down < last:
            digit = int(down) + 1
            height = _expm1((digit - down) * step) * per_rise
        else:
            digit = last + 1
            height = np.exp((last - down) * step) if down < np.inf else 0.0
        node += digit * lattice.stride[face, k]
        j = placed
        while j > 0 and weights[j - 1] < height:
            weights[j] = weights[j - 1]
            nodes[j] = nodes[j - 1]
            j -= 1
        weights[j] = height
        nodes[j] = lattice.stride[face, k]
        placed += 1
    weights[placed] = 0.0
    nodes[placed] = 0
    scale = np.exp(top)
    above = 1.0
    for j in range(count):
        height = weights[j]
        stride = nodes[j]
        weights[j] = max(above - height, 0.0) * scale
        nodes[j] = node
        above = height
        node = node - stride


@compiled(allocates=False, forceinline=True)
def interpolate(lattice: Lattice, values: Floats, log_z: Floats, theta: int, nodes: Ints, weights: Floats) -> float:
    """The interpolant at z. `nodes` and `weights` are scratch space."""
    simplex(lattice, log_z, theta, nodes, weights)
    total = 0.0
    for j in range(len(nodes)):
        total += weights[j] * values[np.uint64(nodes[j])]
    return total
