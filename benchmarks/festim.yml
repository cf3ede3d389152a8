name: festim
channels:
  - conda-forge
  - nodefaults
dependencies:
  - festim=2.1
