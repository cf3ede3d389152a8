"""Gmsh's scripts."""

import importlib.util
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from fesplit.errors import InputError
from fesplit.meshes.gmsh import read_msh
from fesplit.meshes.raw import Limit, RawMesh

_MESHER = Path(__file__).with_name("mesher.py")
# A script is a program, and may never end.
_SECONDS = 900


def read_geo(path: Path, limit: Limit) -> RawMesh:
    """Mesh a .geo script with gmsh, in a process of its own, so that a crash is only an error."""
    advice = "or mesh the script elsewhere and give the .msh file"
    if importlib.util.find_spec("gmsh") is None:
        raise InputError(
            f"a .geo script needs the gmsh package. Install the extra `gmsh`, {advice}"
        )
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "mesh.msh")
        try:
            run = subprocess.run(
                [sys.executable, "-P", _MESHER, path, target, str(limit.cells)],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                f"gmsh did not finish within {_SECONDS} s. Check the script's loops and sizes, "
                f"{advice}"
            ) from None
        if forecast := re.search(r"forecast of cells: (\d+)", run.stderr):
            limit.require(int(forecast[1]), "cells or so")
        if "bad_alloc" in run.stderr or "MemoryError" in run.stderr:
            raise InputError(
                f"gmsh ran out of the memory that the limit of {limit.cells} cells allows. Take a "
                f"coarser mesh, {advice}"
            )
        if run.returncode or not target.exists():
            reason = (run.stderr.strip().splitlines() or [f"no mesh, status {run.returncode}"])[-1]
            remedy = (
                "Install gmsh's GL and X libraries" if ".so" in reason else "Correct the script"
            )
            raise InputError(f"gmsh failed ({reason}). {remedy}, {advice}")
        return read_msh(target, limit)
