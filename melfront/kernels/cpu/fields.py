"""Declaring C structures that Python fills in and compiled code reads. A field's type says what its number means."""

import ctypes
from typing import Annotated, Any, TypeVar, get_origin, get_type_hints

import numpy as np
from numba import from_dtype
from numba.core.datamodel import default_manager

from melfront.kernels.cpu.vector import integer, primitive

Address = Annotated[int, ctypes.c_int64]  # in bytes; 0 for none
Offset = Annotated[int, ctypes.c_int64]  # in floats, from the start of a thread's work area
Count = Annotated[int, ctypes.c_int64]
Index = Annotated[int, ctypes.c_int64]
Flag = Annotated[bool, ctypes.c_int64]
Float = Annotated[float, ctypes.c_float]

_Record = TypeVar("_Record", bound=type[ctypes.Structure])


def record(structure: _Record) -> _Record:
    """Give a structure the fields that it annotates, with the types above or with other records."""
    hints = get_type_hints(structure, include_extras=True)
    structure._fields_ = [
        (name, hint.__metadata__[0] if get_origin(hint) is Annotated else hint) for name, hint in hints.items()
    ]
    return structure


def numba_type(structure: type[ctypes.Structure]) -> Any:
    return from_dtype(np.dtype(structure))


def reader(structure: type[ctypes.Structure]) -> Any:
    """A function for compiled code that gives the record at an address."""
    kind = numba_type(structure)

    @primitive(kind, integer)
    def read(builder: Any, address: Any) -> Any:
        return builder.inttoptr(address, default_manager[kind].get_value_type())

    return read
