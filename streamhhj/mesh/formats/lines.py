"""Text formats that have one record on each line."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamhhj.mesh.formats import text


def significant(data: bytes, comment: bytes) -> list[bytes]:
    """The lines that are not blank, without their comments and margins."""
    stripped = (line.partition(comment)[0].strip() for line in data.splitlines())
    return [line for line in stripped if line]


@dataclass(frozen=True)
class Records:
    """Lines of numbers, which may differ in length."""

    values: NDArray[np.float64]  # those of all the lines in turn
    starts: NDArray[np.int64]  # (lines,) into values
    widths: NDArray[np.int64]  # (lines,)
    where: str  # the place in the file, for messages: "in NELEM"

    @classmethod
    def parse(cls, lines: Sequence[bytes], count: int, where: str) -> "Records":
        """Read lines of which the file says that there are `count`."""
        values = text.numbers(b"\n".join(lines), where)
        widths = np.array([len(line.split()) for line in lines], dtype=np.int64)
        if len(lines) != count or len(values) != widths.sum():
            raise text.cut_off(where)
        return cls(values, np.cumsum(widths) - widths, widths, where)

    def __len__(self) -> int:
        return len(self.starts)

    def select(self, chosen: NDArray) -> "Records":
        """Some of the lines."""
        return Records(self.values, self.starts[chosen], self.widths[chosen], self.where)

    def columns(self, first: int, count: int) -> NDArray[np.float64]:
        """Consecutive numbers of each line: (lines, count)."""
        if np.any(self.widths < first + count):
            raise text.cut_off(self.where)
        return self.values[self.starts[:, None] + first + np.arange(count)]

    def column(self, index: int) -> NDArray[np.float64]:
        """One number of each line."""
        return self.columns(index, 1)[:, 0]
