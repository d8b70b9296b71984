"""Classes that describe NumPy records, so that mypy checks the fields which compiled code reads.

Such a class is never instantiated. Compiled code gets a record of its `layout`, with the fields as attributes.
"""

from typing import Annotated, Any, get_args, get_origin

import numpy as np

from stopwise.arrays import Records

F4 = Annotated[float, "<f4"]
F8 = Annotated[float, "<f8"]
I1 = Annotated[int, "i1"]
I2 = Annotated[int, "<i2"]
I4 = Annotated[int, "<i4"]
I8 = Annotated[int, "<i8"]
Flag = Annotated[bool, "?"]


def layout(described: type) -> np.dtype[np.void]:
    """Packed, in the order of the fields. A field is `Annotated` with a type and any shape, or is such a class."""
    return np.dtype([(name, _kind(field)) for name, field in described.__annotations__.items()])


def _kind(field: Any) -> Any:
    if get_origin(field) is not Annotated:
        return layout(field)
    _, code, *shape = get_args(field)
    return np.dtype((code, tuple(shape)))


def attributes(records: Records, row: int) -> Any:
    """One of the records as compiled code sees it. Changes go to the array."""
    return records.view(np.recarray)[row]
