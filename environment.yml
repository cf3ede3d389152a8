# The compiled stack. The Python libraries come from pip, at the versions in requirements.lock.
name: fesplit
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  - pip=26.2.1
  - fenics-dolfinx=0.11.0
  - petsc ==3.25.4 real_*
  - petsc4py=3.25.4
  - hypre=3.1.0
  - mumps-mpi=5.8.2
  - mpich=5.0.1
  - mpi4py=4.1.2
  - numpy=2.5.4
  - libblas ==3.11.0 *_openblas
  - libopenblas=0.3.34
  - gcc=15.3.0
  - python-gmsh=4.15.0
