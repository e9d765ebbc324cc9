"""Images as NumPy files, TIFF stacks and raw bytes, of which a rank reads some layers.

An image's array is indexed [z, y, x], or [y, x]. A *layer* is an entry of its first axis.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError

TIFF = (".tif", ".tiff")
ENDINGS = (".npy", ".raw", ".bin", *TIFF)


@dataclass(frozen=True)
class Layers:
    """An image's `shape`, and the function that reads a slice of its layers."""

    shape: tuple[int, ...]
    read: Callable[[slice], NDArray]


def is_image(path: Path) -> bool:
    """Whether the name, or for a folder its files' names, are an image's."""
    return bool(_slices_in(path)) if path.is_dir() else path.suffix.lower() in ENDINGS


def of_array(values: NDArray) -> Layers:
    """An array, in memory or mapped from a file."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"The image holds values of the type {values.dtype}. Give numbers.")
    return Layers(values.shape, lambda layers: np.asarray(values[layers]))


def open_file(path: Path, shape: Sequence[int] | None, dtype: Any) -> Layers:
    """A file, or a folder of TIFF slices. `shape` and `dtype` are for raw bytes."""
    if not path.exists():
        raise InputError("There is no such file. Check the path.")
    ending = path.suffix.lower()
    if not (path.is_dir() or ending in (".npy", *TIFF)):
        return _raw(path, shape, dtype)
    if shape is not None or dtype is not None:
        raise InputError("This file has its own shape and dtype. Give those only for raw bytes.")
    if ending == ".npy":
        return of_array(np.load(path, mmap_mode="r", allow_pickle=False))
    return _folder(path) if path.is_dir() else _tiff(path)


def _raw(path: Path, shape: Sequence[int] | None, dtype: Any) -> Layers:
    size = path.stat().st_size
    if shape is None:
        raise InputError(
            f"It is taken for {size:,} raw bytes, which need a shape: the voxels along z, y and x. "
            "Give that, or a .npy or .tif file."
        )
    try:
        kind = np.dtype("uint8" if dtype is None else dtype)
    except TypeError:
        raise InputError(f"There is no dtype {dtype!r}. Give one such as uint8 or >u2.") from None
    if kind.kind not in "biuf":
        raise InputError(f"The dtype {dtype!r} is no number. Give one such as uint8 or >u2.")
    if (wanted := math.prod(shape) * kind.itemsize) != size:
        raise InputError(
            f"It has {size:,} bytes, but the shape {tuple(shape)} of {kind} has {wanted:,}. "
            "Correct the shape or the dtype, and take off any header."
        )
    return of_array(np.memmap(path, kind, "r", shape=tuple(shape)))


def _tiff(path: Path) -> Layers:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, pages = file.series[0], list(file.pages)
        shape, axes, is_array = tuple(series.shape), series.axes, series.kind == "shaped"
    if len(pages) > 1 and len(shape) - ("S" in axes) <= 3:
        if any(page.shape != pages[0].shape for page in pages):
            raise InputError("The pages differ in size. Save a stack of equal slices.")
        return _stack(len(pages), lambda number: tifffile.imread(path, key=number))
    whole = tifffile.imread(path)
    # tifffile stores an array with three or four entries along an axis as colours.
    is_colour = axes.endswith("S") and not is_array
    return of_array(_grey(whole) if is_colour else whole)


def _folder(path: Path) -> Layers:
    import tifffile

    if not (files := _slices_in(path)):
        raise InputError("This folder has no TIFF files. Give the image's file.")
    return _stack(len(files), lambda number: tifffile.imread(files[number]))


def _slices_in(folder: Path) -> list[Path]:
    """The TIFF files, with slice 9 before slice 10."""

    def order(path: Path) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)

    return sorted((f for f in folder.glob("[!.]*") if f.suffix.lower() in TIFF), key=order)


def _stack(count: int, picture: Callable[[int], NDArray]) -> Layers:
    """The image whose layers are `count` pictures."""
    first = _grey(picture(0))

    def read(layers: slice) -> NDArray:
        values = np.empty((len(range(count)[layers]), *first.shape), dtype=first.dtype)
        for row, number in zip(values, range(count)[layers], strict=True):
            layer = _grey(picture(number))
            if (layer.shape, layer.dtype) != (first.shape, first.dtype):
                raise InputError(f"Slice {number} differs from the first in size or type.")
            row[:] = layer
        return values

    return Layers((count, *first.shape), read)


def _grey(picture: NDArray) -> NDArray:
    """A picture (rows, columns), from one that may be stored with equal colours."""
    if picture.ndim == 2:
        return picture
    if picture.ndim != 3 or picture.shape[2] > 4 or np.ptp(picture[:, :, :3], axis=2).any():
        raise InputError("The image is in colour. Segment it, and save it with one value a voxel.")
    return picture[:, :, 0]
