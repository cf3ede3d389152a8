import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import WORLD

from fesplit.io import sharing
from fesplit.io.archive import joined_checksum


@pytest.mark.parametrize("shared", [True, False])
def test_segments_join_the_ranks_shares_even_without_a_shared_disk(folder, monkeypatch, shared):
    monkeypatch.setattr(sharing, "_MOST_BYTES", 20)
    if not shared:
        monkeypatch.setattr(Path, "exists", lambda path: False)
    own = np.arange(12.0).reshape(3, 4).T.copy().T + 12 * WORLD.rank
    sharing.write_segments(WORLD, "Testing", folder / "a", [b"head" * (WORLD.rank == 0), own])
    assert (folder / "a").read_bytes() == b"head" + np.arange(12.0 * WORLD.size).tobytes()


@given(st.integers(0, 40), st.integers(1, 50))
def test_blocks_do_not_depend_on_the_ranks(length, size):
    whole = np.arange(length, dtype=np.uint8)
    blocks, count = sharing.in_blocks(WORLD, np.array_split(whole, WORLD.size)[WORLD.rank], size)
    found = [block.tolist() for own in WORLD.allgather(blocks) for block in own]
    assert (found, count) == (
        [whole[k : k + size].tolist() for k in range(0, length, size)],
        length,
    )


@given(st.binary(), st.binary(max_size=3000))
def test_checksums_join_as_their_strings_do(a, b):
    assert joined_checksum(zlib.crc32(a), zlib.crc32(b), len(b)) == zlib.crc32(a + b)
