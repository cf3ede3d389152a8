"""Install an environment file into a folder, on a machine that has no conda."""

import asyncio
import re
import sys
from pathlib import Path

import rattler


async def install(file: str, prefix: str) -> None:
    """Solve for the file's dependencies on conda-forge, and link them into `prefix`."""
    specs = re.findall(r"(?m)^ +- (.+)", Path(file).read_text().partition("dependencies:")[2])
    machine = rattler.VirtualPackage.detect()
    records = await rattler.solve(["conda-forge"], specs, virtual_packages=machine)
    await rattler.install(records, prefix, show_progress=sys.stderr.isatty())


if __name__ == "__main__":
    asyncio.run(install(*sys.argv[1:]))
