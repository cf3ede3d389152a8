"""The program that meshes a .geo script: `mesher.py SCRIPT TARGET MOST_CELLS`.

It imports nothing of fesplit, which would start MPI.
"""

import os
import resource
import signal
import sys
from collections.abc import Iterable

import gmsh

_BYTES_PER_CELL = 600
_PROBE_CELLS, _PROBE_SECONDS = 5000, 20


def _highest(entities: Iterable[tuple[int, int]]) -> int:
    return max((dimension for dimension, _ in entities), default=0)


def _meshed(entity: tuple[int, int]) -> bool:
    return len(gmsh.model.mesh.getElementTypes(*entity)) > 0


def _forecast(dimension: int) -> int:
    """Return the cells that coarser meshes lead one to expect, or 0 if they tell nothing."""
    factor, previous = gmsh.option.getNumber("Mesh.MeshSizeFactor"), 0
    for coarsening in (4**k for k in range(15, 0, -1)):
        gmsh.model.mesh.clear()
        gmsh.option.setNumber("Mesh.MeshSizeFactor", factor * coarsening)
        gmsh.model.mesh.generate(dimension)
        count = sum(map(len, gmsh.model.mesh.getElements(dimension)[1]))
        if count > _PROBE_CELLS:
            # The count scales only where the sizes set it, and not the details of the geometry.
            scales = previous and 2 * count > previous * 4**dimension
            return int(count * coarsening**dimension) if scales else 0
        previous = count
    return 0


def _too_fine(dimension: int, most: int) -> bool:
    """Make the forecast in a copy of this process, so that the mesh does not depend on it."""
    if (child := os.fork()) == 0:
        status = 0
        try:
            signal.alarm(_PROBE_SECONDS)
            if (cells := _forecast(dimension)) > 2 * most:
                print(f"forecast of cells: {cells}", file=sys.stderr, flush=True)
                status = 3
        finally:
            os._exit(status)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 3


def main(script: str, target: str, most: int) -> None:
    """Mesh a script in its highest dimension, and save it in format 4.1."""
    gmsh.initialize(readConfigFiles=False)
    if resource.getrlimit(resource.RLIMIT_DATA)[0] == resource.RLIM_INFINITY:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        memory = min(2**30 + _BYTES_PER_CELL * most, installed)
        resource.setrlimit(resource.RLIMIT_DATA, (memory, resource.RLIM_INFINITY))
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(script)
    entities, named = gmsh.model.getEntities(), _highest(gmsh.model.getPhysicalGroups())
    done = _highest(filter(_meshed, entities))
    # A script that meshes its surfaces and names no volume asks for a surface.
    top = max(done, named) if done > 1 else _highest(entities)
    if not done or not all(map(_meshed, gmsh.model.getEntities(top))):
        if _too_fine(top, most):
            sys.exit(1)
        gmsh.model.mesh.generate(top)
    # gmsh saves only physical groups, which may all lie on the boundary.
    if named < top:
        gmsh.option.setNumber("Mesh.SaveAll", 1)
    for name, value in ("MshFileVersion", 4.1), ("PartitionSplitMeshFiles", 0):
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(target)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
