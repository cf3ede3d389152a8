"""Compiling kernels into a cache that ranks, runs and machines may share."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import subprocess
import tempfile
from importlib.resources import files
from pathlib import Path

from mpi4py import MPI

from fesplit.errors import InputError
from fesplit.runtime.parallel import anywhere, together
from fesplit.runtime.stack import find_compiler

# The kernels rely on NaN, which fast math would drop; that is the default of Intel's compiler.
_FLAGS = ("-O3", "-fno-fast-math", "-fno-math-errno", "-fopenmp-simd", "-ffp-contract=fast")
# From so many lines on, the user would wonder.
_LONG = 800
_NATIVE = {"x86_64": ("-march=native", "-mprefer-vector-width=512"), "aarch64": ("-mcpu=native",)}
_bundled: dict[tuple[str, str], ctypes.CDLL] = {}


@functools.cache
def processor() -> str:
    """Describe the instruction set, or give an empty string if that is unknown."""
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
    except OSError:
        return ""
    return "\n".join(
        line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))
    )


def cache_directory() -> Path:
    """Return the folder of compiled kernels."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fesplit"


def _library(code: str, what: str) -> ctypes.CDLL:
    native = _NATIVE.get(platform.machine(), ()) if processor() else ()
    command = [*find_compiler(), *_FLAGS, "-shared", "-fPIC"]
    machine = [platform.machine(), *platform.libc_ver(), processor()]
    key = hashlib.sha256("\n".join([code, *command, *native, *machine]).encode()).hexdigest()
    target = cache_directory() / f"{key[:32]}.so"
    # Loading a truncated library kills the process, so its checksum lies at its end.
    stored = target.read_bytes() if target.exists() else b""
    if hashlib.sha256(stored[:-32]).digest() != stored[-32:]:
        target.parent.mkdir(parents=True, exist_ok=True)
        if code.count("\n") > _LONG:
            logging.getLogger("fesplit").warning("Compiling %s; later runs will skip this.", what)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix="partial-") as partial:
            source, built = Path(partial, "kernel.c"), Path(partial, "kernel.so")
            source.write_text(code, encoding="utf-8")
            # The flags for the processor only tune, and an old compiler may not know them.
            for count in range(len(native), -1, -1):
                arguments = [*command, *native[:count], str(source), "-o", str(built), "-lm"]
                run = subprocess.run(arguments, capture_output=True, text=True)
                if not run.returncode:
                    break
            else:
                raise InputError(
                    f"{command[0]} could not compile {what}; fesplit needs GCC or Clang, "
                    f"named in the variable CC. It said: {run.stderr[-800:]}"
                )
            stored = built.read_bytes()
            built.write_bytes(stored + hashlib.sha256(stored).digest())
            built.replace(target)
    return ctypes.CDLL(str(target))


def load_kernel(comm: MPI.Comm, code: str, what: str) -> ctypes.CDLL:
    """Return the compiled code. Rank 0 goes first; others compile only for another CPU or disk."""
    task = f"Compiling {what} (XDG_CACHE_HOME moves its cache)"
    with together(comm, task):
        library = _library(code, what) if comm.rank == 0 else None
    with together(comm, task):
        library = library or _library(code, what)
    return library


def load_bundled(comm: MPI.Comm, package: str, name: str) -> ctypes.CDLL:
    """Return one of fesplit's own C files, compiled. Collective."""
    if anywhere(comm, (package, name) not in _bundled):
        code = files(package).joinpath(name).read_text(encoding="utf-8")
        library = load_kernel(comm, code, "fesplit's kernels")
        _bundled.setdefault((package, name), library)
    return _bundled[package, name]
