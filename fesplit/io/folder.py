"""The folder of a run's results."""

import contextlib
import fcntl
import itertools
import logging
import shutil
from pathlib import Path
from typing import BinaryIO

from fesplit.errors import InputError

_RESULTS = (
    "checkpoint.npz", "solution.pvd", "frames", "solution*.bp", "history.csv", "history.png",
    "final.png", "solution*.vtkhdf", "summary.json", "profile-*.csv",
)  # fmt: skip


def claim_folder(directory: Path) -> BinaryIO:
    """Keep other processes out of a folder, until the returned file is closed."""
    directory.mkdir(parents=True, exist_ok=True)
    file = (directory / ".lock").open("ab")
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        file.close()
        raise InputError(
            f"Another run is writing to {directory}. Give each its own folder. If they are meant "
            "as one parallel run, their launcher belongs to another MPI: use this Python's."
        ) from None
    except OSError:
        # Some cluster file systems have no locks.
        pass
    return file


def release_folder(lock: BinaryIO) -> None:
    """Undo `claim_folder`."""
    with contextlib.suppress(OSError):
        Path(lock.name).unlink()
    lock.close()


def clear_folder(directory: Path, overwrite: bool) -> Path | None:
    """Make room for a new run. Earlier results go to a subfolder, which is returned."""
    earlier = [path for pattern in _RESULTS for path in directory.glob(pattern)]
    if not earlier:
        return None
    if overwrite:
        for path in earlier:
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
        return None
    target = next(
        path for k in itertools.count(1) if not (path := directory / f"earlier-{k}").exists()
    )
    target.mkdir()
    for path in earlier:
        path.rename(target / path.name)
    logging.getLogger("fesplit").warning("Moved the earlier results to %s", target)
    return target
