# hpcmmc with binaries of MPI and PETSc, for a workstation or one node. In a clone:
#   conda env create -f environment.yml && conda activate hpcmmc && pip install .
# setup.cfg lists the rest. To span nodes, use the site's own MPI instead: see docs/install.md.
name: hpcmmc
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - pip
  - mpich
  - mpi4py>=4.1
  - petsc4py
  - petsc=*=*real*
