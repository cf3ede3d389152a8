import pytest
from support import WORLD

import fesplit


@pytest.fixture
def read(folder):
    """Write some files, and read the first as a mesh."""

    def read(name, content, **others):
        if WORLD.rank == 0:
            for key, data in {name: content, **others}.items():
                (folder / key).write_bytes(data.encode() if isinstance(data, str) else data)
        WORLD.Barrier()
        return fesplit.read_mesh(folder / name)

    return read


@pytest.fixture
def groups():
    """The dimension and the size of each group of a domain."""
    return lambda domain: {
        group.name or group.tag: (group.dimension, domain.count(group)) for group in domain.groups
    }
