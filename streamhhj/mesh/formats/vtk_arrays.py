"""The XML tree of a VTK file, and the numbers of its DataArray elements in every encoding."""

import base64
import lzma
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from streamhhj.errors import InputError
from streamhhj.mesh.formats import expansion, text

_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")


class VtkFile:
    """A .vtu, .vtp, .pvtu or .pvtp file. `root` is its XML, without the appended data."""

    def __init__(self, path: Path) -> None:
        data = text.load(path)
        self._size, self._unpacked = path.stat().st_size, 0
        self._appended, self._appended_is_raw = memoryview(b""), False
        if start := _APPENDED.search(data):  # raw bytes are not XML
            self._appended, self._appended_is_raw = (
                memoryview(data)[start.end() :],
                b"raw" in start[1],
            )
            data = data[: start.start()] + b"</VTKFile>"
        self.root = text.xml(data)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header_type = self._dtype(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor", "")

    def values(self, array: Element) -> NDArray:
        """The numbers of a DataArray, flat."""
        dtype, storage = self._dtype(array.get("type", "")), array.get("format", "ascii")
        where = f"in the array {array.get('Name', 'of points')}"
        content = "".join([array.text or "", *(child.tail or "" for child in array)]).encode()
        if storage == "ascii":
            return text.numbers(content, where)
        if storage == "appended":
            source, is_raw = self._appended[int(array.get("offset", 0)) :], self._appended_is_raw
        else:
            source, is_raw = memoryview(b"".join(content.split())), False
        try:
            data = self._unpack(source, is_raw) if len(source) else b""
            return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
        except InputError:
            raise
        except (ValueError, zlib.error, lzma.LZMAError) as error:
            raise text.cut_off(where) from error

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self._order)  # type: ignore[arg-type]

    def _unpack(self, source: memoryview, is_raw: bool) -> bytes:
        """The bytes of the array at the start of `source`. A header of sizes precedes them."""
        item = self._header_type.itemsize

        def header(length: int) -> list[int]:
            data = _take(source, length * item, is_raw)
            return np.frombuffer(data, self._header_type).tolist()

        def body(header_length: int, size: int) -> bytes:
            start = header_length * item
            if is_raw:
                return _take(source[start:], size, is_raw)
            # Some writers encode the header and the data apart, and padding then ends the header.
            end = _base64_length(start)
            if source[end - 1 : end] == b"=":
                return _take(source[end:], size, is_raw)
            return _take(source, start + size, is_raw)[start:]

        (first,) = header(1)
        if not self._compressor:
            return body(1, first)
        block_count, block_size, last_size, *packed_sizes = header(3 + first)
        sizes = [block_size] * block_count
        if sizes and last_size:
            sizes[-1] = last_size
        self._unpacked += sum(sizes)
        expansion.check(self._unpacked, self._size)
        packed, ends = body(3 + block_count, sum(packed_sizes)), np.cumsum([0, *packed_sizes])
        blocks = zip(ends[:-1], ends[1:], sizes, strict=True)
        return b"".join(self._expand(packed[start:end], size) for start, end, size in blocks)

    def _expand(self, block: bytes, size: int) -> bytes:
        """Unpack one block, but never beyond the size that it declares."""
        if self._compressor == "vtkZLibDataCompressor":
            data = zlib.decompressobj().decompress(block, size + 1)
        elif self._compressor == "vtkLZMADataCompressor":
            data = lzma.LZMADecompressor().decompress(block, size + 1)
        elif self._compressor == "vtkLZ4DataCompressor":
            data = _expand_lz4(block, size)
        else:
            raise InputError(
                f"Data packed by {self._compressor} is not read. Convert the file: save it from "
                "ParaView with the compressor ZLib."
            )
        if len(data) != size:
            raise ValueError("a block is not of its declared size")
        return data


def _expand_lz4(block: bytes, size: int) -> bytes:
    try:
        import lz4.block
    except ImportError as error:
        raise InputError(
            "The file is compressed with LZ4. Run `pip install lz4`, or convert it: save it from "
            "ParaView with the compressor ZLib."
        ) from error
    try:
        return lz4.block.decompress(block, uncompressed_size=size)
    except lz4.block.LZ4BlockError as error:
        raise ValueError("a block is not LZ4") from error


def _base64_length(size: int) -> int:
    """The letters that encode this many bytes."""
    return (size + 2) // 3 * 4


def _take(source: memoryview, size: int, is_raw: bool) -> bytes:
    """The first bytes of raw or base64 data."""
    data = bytes(source[:size]) if is_raw else base64.b64decode(source[: _base64_length(size)])
    if len(data) < size:
        raise ValueError("the data ends too soon")
    return data[:size]
