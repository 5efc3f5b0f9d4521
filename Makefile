# Every target sets up what it needs in .venv. Settings, such as `make run MPI=mpich`:
#   PYTHON     the Python (3.11 or later) that makes .venv
#   MPI        "mpich" takes the wheel from pip even where the system has an MPI
#   PETSC_DIR  a site's PETSc (with PETSC_ARCH if it has one), in place of building one
export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: run install tools petsc test test-slurm test-openmpi lint
.NOTPARALLEL:

run: install
	mkdir -p results
	.venv/bin/mpiexec -n 2 .venv/bin/hpcmmc run drivers/studies/beam.toml -o results/beam.h5 --overwrite

install:
	.ci/install

tools:
	.ci/install test

petsc: install
	.ci/install-petsc

test: tools petsc
	.venv/bin/python -m pytest

test-slurm: tools petsc
	.ci/test-slurm

test-openmpi: install
	.ci/test-openmpi

lint: tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
