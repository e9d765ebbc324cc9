"""The structs of the C headers, filled by name, for kernels with many arguments.

Such a kernel is declared as `int name(const Struct *, ...)`, and returns 0 unless it ran out of
memory. A struct is declared once, in C, with one member to a line.
"""

import ctypes
import functools
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamhhj.native import kernels

_DTYPES = {
    "double": np.float64,
    "float": np.float32,
    "int64_t": np.int64,
    "int32_t": np.int32,
    "int16_t": np.int16,
    "uint8_t": np.bool_,
}
_STRUCT = re.compile(r"^typedef struct \{([^}]*)\} (\w+);", re.M)
_MEMBER = re.compile(r"^  (?:const )?(\w+) (\*?)(\w+);", re.M)


class Struct:
    """The struct `name`, with a value for every member. It keeps its arrays alive.

    A pointer takes a C-ordered array of its type, a `void` pointer any such array, and all other
    members an integer.
    """

    def __init__(self, name: str, **members: int | NDArray) -> None:
        layout, pointers = _declarations()[name]
        if set(members) != {field[0] for field in layout._fields_}:
            raise TypeError(f"These are not the members of {name}: {', '.join(members)}")
        self._members, self._value = members, layout()
        for member, value in members.items():
            if member in pointers:
                value = _address(np.asarray(value), pointers[member], f"{name}.{member}")
            setattr(self._value, member, int(value))
        self._as_parameter_ = ctypes.byref(self._value)

    @property
    def bytes(self) -> int:
        """The size of its arrays."""
        return sum(v.nbytes for v in self._members.values() if isinstance(v, np.ndarray))


def call(kernel: str, *arguments: Struct) -> None:
    """Run a kernel that takes structs."""
    if getattr(kernels(), kernel)(*arguments):
        raise MemoryError(f"The kernel {kernel} could not allocate its work space.")


def _address(array: NDArray, c_type: str, name: str) -> int:
    if not array.flags.c_contiguous or array.dtype != _DTYPES.get(c_type, array.dtype):
        raise TypeError(f"{name} takes a C-ordered array of {c_type}, not one of {array.dtype}")
    return array.ctypes.data


@functools.cache
def _declarations() -> dict[str, tuple[type[ctypes.Structure], dict[str, str]]]:
    """For each struct, its layout, and the C type that each of its pointers points to."""
    headers = "".join(path.read_text() for path in Path(__file__).parent.glob("*.h"))
    structs = {}
    for body, name in _STRUCT.findall(headers):
        members = _MEMBER.findall(body)
        fields = [(key, ctypes.c_void_p if star else ctypes.c_int64) for _, star, key in members]
        pointers = {key: c_type for c_type, star, key in members if star}
        structs[name] = type(name, (ctypes.Structure,), {"_fields_": fields}), pointers
    return structs
