"""The bounds within which every stage keeps its single-precision state."""

from stopwise.compiling import inlined

TINY = 1e-30
ROUNDING = 1e-6  # relative changes below this may be those of single precision
MOST_ROWS = 1 << 30  # where counts of observations stop
MOST_RATIO = 1e9  # keeps squares in range


@inlined
def clipped(value: float, bound: float) -> float:
    return min(max(value, -bound), bound)
