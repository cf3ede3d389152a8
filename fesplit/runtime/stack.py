"""Loading the FEniCSx stack, and checking the process that it runs in."""

import functools
import importlib
import os
import platform
import shlex
import shutil
import sys
import sysconfig
import warnings
from contextlib import suppress
from pathlib import Path

from fesplit.errors import FesplitWarning, InputError
from fesplit.version import VERSION

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# The size and the rank that mpirun gives, by a variable that it alone sets. Slurm sets PMI_SIZE and
# PMI_RANK too, and a serial program within a job step inherits those.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    "MV2_COMM_WORLD_SIZE": ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    "MPI_LOCALNRANKS": ("PMI_SIZE", "PMI_RANK"),
}
_DOLFINX, _OLDEST_PETSC = (0, 11), (3, 23)
_INSTALL = (
    "`make setup` in the fesplit source folder installs one, and so does `pip install '.[binary]'` "
    "on Linux x86-64; or activate a conda, Spack or Docker environment with a real-valued "
    "DOLFINx 0.11."
)


class MissingStackError(InputError, ImportError):
    """DOLFINx is absent, or is not one that fesplit can use."""


@functools.cache
def load_stack() -> None:
    """Import MPI, PETSc and DOLFINx in the order that they need, with one BLAS thread."""
    threads_chosen = any(name in os.environ for name in _THREAD_VARIABLES)
    if not threads_chosen:
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    if _integer("MPI_LOCALNRANKS", 1) > (os.cpu_count() or 1):
        # With more ranks than cores, MPICH's busy waiting starves the rank that it waits for.
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    try:
        from mpi4py import MPI
        from petsc4py import PETSc

        import dolfinx
    except (ImportError, RuntimeError) as error:
        raise MissingStackError(
            f"DOLFINx with PETSc cannot be loaded ({error}). {_INSTALL}"
        ) from None
    import numpy as np
    from threadpoolctl import threadpool_limits

    if np.dtype(PETSc.ScalarType) != np.float64:
        kind = np.dtype(PETSc.ScalarType).name
        raise MissingStackError(f"This DOLFINx computes in {kind}, not in float64. {_INSTALL}")
    if not threads_chosen:
        # The variables come too late for a BLAS that the user's script has already loaded.
        threadpool_limits(1)
    if MPI.COMM_WORLD.rank > 0:
        warnings.filterwarnings("ignore", category=FesplitWarning, append=True)
    check_versions(dolfinx.__version__, PETSc.Sys.getVersion())


def check_versions(dolfinx: str, petsc: tuple[int, ...]) -> None:
    """Refuse a stack that is too old, and warn of a DOLFINx whose interface may have changed."""
    release = tuple(int(part) for part in dolfinx.split(".")[:2])
    if release < _DOLFINX:
        raise MissingStackError(f"DOLFINx {dolfinx} is too old. {_INSTALL}")
    if petsc[:2] < _OLDEST_PETSC:
        found, needed = (".".join(map(str, x)) for x in (petsc, _OLDEST_PETSC))
        raise MissingStackError(f"PETSc {found} is too old: fesplit needs {needed}. {_INSTALL}")
    if release > _DOLFINX:
        warnings.warn(
            f"This fesplit was tested with DOLFINx 0.11, and not with {dolfinx}. If a run fails, "
            "upgrade fesplit or go back to 0.11.",
            FesplitWarning,
            stacklevel=2,
        )


def _integer(name: str, default: int) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else default


def _launch() -> tuple[int, int]:
    """Return how many processes mpirun has started, and the number of this one."""
    for mark, (size, rank) in _LAUNCHERS.items():
        if mark in os.environ:
            return _integer(size, 1), _integer(rank, 0)
    return 1, 0


def launcher_rank() -> int:
    """Return this process's rank, without loading MPI for that."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        return int(mpi.COMM_WORLD.rank)
    return _launch()[1]


def check_launcher() -> None:
    """Refuse a launcher from another MPI, whose processes each believe that they run alone."""
    from mpi4py import MPI

    started = _launch()[0]
    if MPI.COMM_WORLD.size == 1 and started > 1:
        raise InputError(
            f"The launcher started {started} processes, but it belongs to another MPI than the "
            f"{MPI.get_vendor()[0]} that mpi4py uses, so each would run alone and all would write "
            "to the same files. Use the `mpirun` of this Python environment."
        )


def on_terminal() -> bool:
    """Tell whether standard error reaches a terminal, directly or through a local launcher."""
    if sys.stderr.isatty():
        return True
    if not launched():
        return False
    process = os.getppid()
    with suppress(OSError, ValueError):
        for _ in range(3):
            folder = Path("/proc", str(process))
            if (folder / "comm").read_text().startswith(("mpirun", "mpiexec", "prterun")):
                return os.readlink(folder / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
            process = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
    return False


def find_compiler() -> list[str]:
    """Return the command of the C compiler: $CC, else the one that built Python, else cc."""
    chosen = os.environ.get("CC")
    for candidate in [chosen] if chosen else [sysconfig.get_config_var("CC") or "cc", "cc"]:
        if shutil.which((command := shlex.split(candidate))[0]):
            return command
    raise InputError(
        f"The C compiler {chosen or 'cc'!r} was not found. Install one (on Debian: apt install "
        "gcc libc6-dev), or name it in the variable CC."
    )


def launched() -> bool:
    """Tell whether a launcher started this process."""
    return any(name in os.environ for name in (*_LAUNCHERS, "PMI_RANK", "PMIX_RANK"))


def versions() -> dict[str, str]:
    """Return the versions of fesplit and of the stack, which must be loaded."""
    from petsc4py import PETSc

    found = {"fesplit": VERSION, "python": platform.python_version()}
    found["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    names = ("dolfinx", "ufl", "basix", "mpi4py", "numpy", "scipy")
    return found | {name: importlib.import_module(name).__version__ for name in names}
