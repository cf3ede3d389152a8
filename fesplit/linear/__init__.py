"""Linear solves under constraints, by PETSc."""
