"""A cache of compiled UFL that ranks, runs and machines may share.

FFCx compiles within its cache, and takes a source file without a library for a lock. A killed run
leaves that lock for ever, and a slow one makes the others give up. So each form is compiled in a
private folder, which then enters the cache by one atomic rename.
"""

import os
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import ffcx.naming
from dolfinx import default_scalar_type, jit

from fesplit.errors import InputError, plainly
from fesplit.runtime.parallel import together

# These follow the user's CFLAGS. Fast math, which is also the default of Intel's compiler, would
# undo the rounding in `floor`.
_FLAGS = ["-O2", "-g0", "-fno-fast-math"]


def compiled[T](comm: MPI.Comm, source: Any, label: str, load: Callable[[dict[str, Any]], T]) -> T:
    """Compile a form, or an expression with its points, and load it. Collective.

    Rank 0 goes first, so the others compile only if they have a cache of their own.

    Args:
        comm: The ranks.
        source: What FFCx is to compile.
        label: Its name for the user.
        load: Creates the DOLFINx object, given its `jit_options`.
    """
    task, folder = "Compiling a form (XDG_CACHE_HOME moves its cache)", Path()
    for turn in (comm.rank == 0, comm.rank > 0):
        with together(comm, task):
            if turn:
                folder = _explained(label, lambda: _cached(source))
    with together(comm, task):
        loaded = _explained(label, lambda: load(_options(folder)))
    return loaded


def _explained[T](label: str, work: Callable[[], T]) -> T:
    try:
        return work()
    except OSError:
        raise
    except Exception as error:
        raise InputError(
            f"{label} cannot be compiled: {plainly(error).rstrip('.')}. Check its shapes and data."
        ) from None


def _options(folder: Path) -> dict[str, Any]:
    return {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}


def _cached(source: Any) -> Path:
    """Return the folder that holds the compiled source. Not collective."""
    scalar = {"scalar_type": default_scalar_type}
    settings = jit.get_options()
    # All that enters FFCx's own name for the library, and the user's choice of compiler.
    tag = [
        sorted(ffcx.get_options(scalar).items()),
        _FLAGS,
        settings["cffi_debug"],
        *map(sysconfig.get_config_var, ("CFLAGS", "SOABI")),
        *map(os.environ.get, ("CC", "CFLAGS")),
    ]
    name = ffcx.naming.compute_signature([source], repr(tag))
    folder = Path(settings["cache_dir"], "fesplit", name)
    if not folder.is_dir():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix="partial-") as private:
            jit.ffcx_jit(MPI.COMM_SELF, source, scalar, _options(built := Path(private, "built")))
            try:
                built.rename(folder)
            except OSError:
                if not folder.is_dir():  # Otherwise another process has been faster.
                    raise
    return folder
