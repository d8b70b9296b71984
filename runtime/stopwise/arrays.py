"""Array type names, and the typed form of the numba decorator that every kernel uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Records = NDArray[np.void]

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(allocates: bool = True, **options: Any) -> Callable[[Function], Function]:
    """`numba.njit`, cached on disk and free of the GIL, keeping the function's signature for mypy.

    A function that makes no arrays can do without reference counts, for which threads would contend.
    """
    import numba

    decorator = numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=allocates, **options)
    return cast(Callable[[Function], Function], decorator)
