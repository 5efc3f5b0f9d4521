# Every target sets up what it needs in .venv. Settings, such as `make run MPI=mpich`:
#   PYTHON     the Python (3.11 or later) that makes .venv
#   MPI        "mpich" gives .venv an MPI of its own, even where the system has one
#   CONDA      "no" leaves conda out, which otherwise gives .venv its MPI and PETSc
#   PETSC_DIR  a site's PETSc (with PETSC_ARCH if it has one)
SHELL := bash
export PATH := $(CURDIR)/.venv/bin:$(PATH)
unexport PYTHONDONTWRITEBYTECODE # or each job that a test starts compiles the package's source again

.PHONY: run sram frame sizing sensors deep gallery docs install tools petsc lint
.PHONY: test test-long test-examples test-dakota test-oldest test-slurm test-hosts test-root
.PHONY: test-benchmarks test-openmpi test-oldest-brief test-openmpi-brief
.NOTPARALLEL:

run: install
	mkdir -p results
	.venv/bin/mpiexec -n 2 .venv/bin/hpcmmc run drivers/studies/beam.toml -o results/beam.h5 --overwrite

# The gallery. Each target leaves its result and its figure in results/.
EXAMPLES = sram frame sizing sensors deep

sram: drivers/examples/sram/study.toml
frame: drivers/examples/frame/study.toml
sizing: drivers/examples/frame/sizing.toml
sensors: drivers/studies/poisson_sensors.toml petsc
deep: drivers/studies/beam_deep.toml

sram: SET_UP = command -v ngspice || .ci/apt-install ngspice
frame sizing: SET_UP = command -v ccx || .ci/apt-install calculix-ccx

sram: PLOT = --panels exceedance,causes,inputs --causes 600
frame: PLOT = --panels exceedance,governing,causes
sizing: PLOT = --panels curve
sensors: PLOT = --panels exceedance,posterior,field
deep: PLOT = --panels pdf,histograms,audit

$(EXAMPLES): install
	$(SET_UP)
	mkdir -p results
	.venv/bin/mpiexec -n 2 .venv/bin/hpcmmc run $(filter %.toml,$^) -o results/$@.h5 --overwrite
	.venv/bin/hpcmmc plot results/$@.h5 $(PLOT) -o results/$@.png

gallery: tools $(EXAMPLES)
	cp $(EXAMPLES:%=results/%.png) docs/gallery
	.venv/bin/jupyter execute --inplace docs/gallery/dike.ipynb
	rm docs/gallery/dike.png

docs:
	.ci/install docs
	rm -rf build/manual
	.venv/bin/sphinx-build --quiet --fail-on-warning docs build/manual
	@echo "The manual is in build/manual/index.html"

install:
	.ci/install

tools:
	.ci/install test

petsc: install
	.ci/install-petsc

PYTEST = .venv/bin/python -m pytest -n auto --maxprocesses 4

test: tools petsc
	$(PYTEST) --dist worksteal -m "not (long or benchmark)"

# A file's tests share their studies, so each file goes to one worker.
test-long: tools petsc
	$(PYTEST) --dist loadfile -m "long and not benchmark"

test-benchmarks: tools petsc sram frame sizing
	$(PYTEST) --dist worksteal -m benchmark
	.venv/bin/python -m pytest -rP -m benchmark tests/manual/gallery_checks.py

test-examples: tools $(EXAMPLES)
	.venv/bin/python -m pytest tests/manual/gallery_checks.py

test-dakota: tools
	.ci/test-dakota

test-oldest: install
	.ci/test-oldest

test-slurm: tools petsc
	.ci/test-slurm

test-hosts: tools
	.ci/test-hosts

test-root: tools
	.ci/apt-install btrfs-progs
	PATH=$$PATH:/usr/sbin .venv/bin/python -m pytest tests/models/root_checks.py

test-openmpi: install
	.ci/test-openmpi

# The parts of those two that lean most on the libraries.
test-oldest-brief: install
	.ci/test-oldest tests/core/test_{compiled,regressors,residual,step,surrogate}.py \
		tests/cluster/test_twins.py tests/report/test_{answers,result_file,stored_format}.py \
		tests/study/test_{copula,laws}.py tests/models/test_umbridge_models.py

test-openmpi-brief: install
	.ci/test-openmpi tests/cluster/test_{crew,pool,rolling,start,world}.py -k "not a_kill"

lint: tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
