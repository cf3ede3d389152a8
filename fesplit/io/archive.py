"""A ZIP archive whose members all ranks write at once."""

import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

from fesplit.io.sharing import Data, as_bytes, write_segments
from fesplit.runtime.parallel import Indices

# CRC-32 works with polynomials modulo this one, whose highest bit stands for x⁰.
_MODULUS, _ONE = 0xEDB88320, 1 << 31


def _product(a: int, b: int) -> int:
    result = 0
    for power in range(32):
        result ^= b if a & _ONE >> power else 0
        b = b >> 1 ^ _MODULUS * (b & 1)
    return result


def joined_checksum(first: int, second: int, length: int) -> int:
    """Return the CRC-32 of two strings from their own, and from the second one's length."""
    factor = _ONE >> 8
    while length and first:
        first = _product(first, factor) if length & 1 else first
        factor, length = _product(factor, factor), length >> 1
    return first ^ second


def write_archive(
    comm: MPI.Comm, task: str, path: Path, members: Mapping[str, Sequence[Data]]
) -> None:
    """Replace a file by an archive; each member is a list of `write_segments`. Collective."""
    entries, segments, places = [], list[Data](), []
    for name, parts in members.items():
        entries.append(entry := zipfile.ZipInfo(name))
        entry.CRC, entry.external_attr = 0, 0o644 << 16
        for data in map(as_bytes, parts):
            for checksum, length in comm.gather((zlib.crc32(data.data), len(data))) or ():
                entry.CRC = joined_checksum(entry.CRC, checksum, length)
                entry.file_size = entry.compress_size = entry.file_size + length
        places.append(len(segments))
        segments += [entry.FileHeader(zip64=True) * (comm.rank == 0), *parts]

    def add_directory(partial: Path, starts: Indices) -> None:
        for entry, place in zip(entries, places, strict=True):
            entry.header_offset = int(starts[place])
        with partial.open("ab") as file, zipfile.ZipFile(file, "w") as archive:
            archive.filelist += entries

    write_segments(comm, task, path, segments, add_directory, durable=True)
