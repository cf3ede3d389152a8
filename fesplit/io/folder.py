"""The folder of a run's results."""

import itertools
import logging
import shutil
from pathlib import Path

_RESULTS = (
    "checkpoint.npz", "solution.pvd", "frames", "solution*.bp", "history.csv", "history.png",
    "final.png", "summary.json",
)  # fmt: skip


def clear_folder(directory: Path, overwrite: bool) -> Path | None:
    """Make room for a new run. Earlier results go to a subfolder, which is returned."""
    directory.mkdir(parents=True, exist_ok=True)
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
