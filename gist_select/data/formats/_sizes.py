"""How far Parquet and Arrow files expand, from their metadata, before any of it is decoded.

PyArrow tells neither: it aborts the process when asked about a damaged Parquet column, and does not show
the sizes of compressed Arrow buffers. Damaged metadata raises one of DAMAGED here.
"""

import struct
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

DAMAGED = (IndexError, KeyError, TypeError, struct.error, RecursionError)
_DICTIONARY, _BATCH = 2, 3  # Kinds of Arrow's messages.


def parquet_values(file: Any) -> list[list[int]]:
    """Count the values in each leaf column of each row group. The field numbers are parquet.thrift's."""
    footer = _Thrift(_footer(file, len("PAR1"))).value(12)
    return [[chunk[3][5] for chunk in group[1]] for group in footer[4]]


def _footer(file: Any, mark: int) -> bytes:
    """Read the footer, which both formats follow with its length and a mark."""
    file.seek(-mark - 4, 2)
    (length,) = struct.unpack("<I", file.read(4))
    file.seek(-mark - 4 - length, 2)
    return bytes(file.read(length))


class _Thrift:
    """Thrift's compact protocol. Keeps integers, lists and structs, and skips the rest."""

    def __init__(self, data: bytes) -> None:
        self.data, self.place = data, 0

    def _byte(self) -> int:
        self.place += 1
        return self.data[self.place - 1]

    def _varint(self) -> int:
        byte = self._byte()
        return byte if byte < 128 else byte - 128 + (self._varint() << 7)

    def value(self, kind: int) -> Any:
        if kind in (4, 5, 6):
            return self._varint() >> 1
        if kind in (9, 10):
            count, inner = divmod(self._byte(), 16)
            count = min(self._varint(), len(self.data)) if count == 15 else count
            return [self._byte() if inner < 4 else self.value(inner) for _ in range(count)]
        if kind == 12:
            fields, number = {}, 0
            while head := self._byte():
                number = number + (head >> 4) if head >> 4 else self.value(4)
                fields[number] = self.value(head & 15)
            return fields
        skipped = self._varint() if kind == 8 else {1: 0, 2: 0, 3: 1, 7: 8}[kind]
        self.place += skipped
        return None


def arrow_sizes(content: pa.NativeFile) -> tuple[int, int]:
    """Count the rows, and the bytes of the compressed buffers once expanded, without reading the batches.

    The field numbers are those of Message.fbs and File.fbs.
    """
    rows = size = 0
    for flat, body in _messages(content):
        if (kind := flat.scalar(flat.root, 1, "<B")) not in (_DICTIONARY, _BATCH):
            continue
        batch = flat.field(flat.root, 2)
        batch = flat.field(batch, 1) if kind == _DICTIONARY else batch
        rows += flat.scalar(batch, 0, "<Q") * (kind == _BATCH)
        if flat.field(batch, 3):  # Compressed: each buffer starts with its full length.
            for start in (start for start, length in flat.structs(flat.field(batch, 2), "<qq") if length):
                size += max(0, *struct.unpack("<q", _read_at(content, body + start, 8)))
    return rows, size


def is_arrow_file(content: pa.NativeFile) -> bool:
    """Tell an Arrow file from an Arrow stream, which has no footer."""
    mark = content.read(6)
    content.seek(0)
    return bool(mark == b"ARROW1")


def _messages(content: pa.NativeFile) -> Iterator[tuple["_Flatbuffer", int]]:
    """Yield each message's metadata, and where its body starts."""
    if is_arrow_file(content):
        footer = _Flatbuffer(_footer(content, len("ARROW1")))
        for blocks in filter(None, (footer.field(footer.root, number) for number in (2, 3))):
            yield from filter(None, (_message(content, start) for start, *_ in footer.structs(blocks, "<qi4xq")))
        return
    place = 0
    while place != content.size() and (message := _message(content, place)):
        yield message
        flat, body = message
        place = body + flat.scalar(flat.root, 3, "<Q")


def _message(content: pa.NativeFile, place: int) -> tuple["_Flatbuffer", int] | None:
    """Read the metadata at a place, or nothing at the mark that ends a stream."""
    place += 4 * (_read_at(content, place, 4) == b"\xff" * 4)  # Old writers leave this mark out.
    (length,) = struct.unpack("<I", _read_at(content, place, 4))
    return (_Flatbuffer(_read_at(content, place + 4, length)), place + 4 + length) if length else None


def _read_at(content: pa.NativeFile, place: int, length: int) -> bytes:
    if not 0 <= place <= content.size() - length:
        raise EOFError("it ends too early")
    content.seek(place)
    return bytes(content.read(length))


class _Flatbuffer:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.root = self._number("<I", 0)

    def _number(self, layout: str, place: int) -> int:
        return int(struct.unpack_from(layout, self.data, place)[0])

    def _offset(self, table: int, number: int) -> int:
        index, slot = table - self._number("<i", table), 4 + 2 * number
        return self._number("<H", index + slot) if slot < self._number("<H", index) else 0

    def scalar(self, table: int, number: int, layout: str) -> int:
        offset = self._offset(table, number)
        return offset and self._number(layout, table + offset)

    def field(self, table: int, number: int) -> int:
        """Find where a table's inner table or vector lies; 0 if it is absent."""
        offset = self._offset(table, number)
        return offset and table + offset + self._number("<I", table + offset)

    def structs(self, vector: int, layout: str) -> Iterator[tuple[int, ...]]:
        size = self._number("<I", vector) * struct.calcsize(layout)
        return struct.iter_unpack(layout, self.data[vector + 4 : vector + 4 + size])
