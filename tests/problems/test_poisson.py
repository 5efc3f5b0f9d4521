"""The PDE model. MPI and PETSc start only in launched processes, never in the one that launches."""

import json
import re
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest
from harness import benchmark
from launch import launch, pytest_on

from hpcmmc.errors import InputError
from hpcmmc.problems import PROBLEMS, petsc
from hpcmmc.problems.poisson import Poisson
from hpcmmc.study import build_study

ROOT = Path(__file__).parents[2]
FIELD = np.random.default_rng(1).normal(scale=2, size=10)
CENTRE = -0.0736713533  # u(0.5, 0.5) for a = 1, from the Fourier series


@pytest.fixture
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def alone():
    from mpi4py import MPI

    return MPI.COMM_SELF


def solve(comm, c=FIELD, **parameters):
    with closing(Poisson(comm, **parameters)) as solver:
        return solver(c)


@pytest.mark.long
@pytest.mark.parametrize("ranks", [benchmark(1), 2])
def test_under_mpi(ranks):
    pytest_on(ranks, __file__)


@pytest.mark.mpi
def test_a_uniform_coefficient_converges_to_the_series(world):
    y = np.array([solve(world, np.zeros(10), cells=cells) for cells in (32, 64, 128, 256)])
    assert (y[:-1] - CENTRE) / (y[1:] - CENTRE) == pytest.approx(4, rel=0.01)
    assert (4 * y[-1] - y[-2]) / 3 == pytest.approx(CENTRE, abs=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("probe", [(0.5, 0.5), (1 / 3, 2 / 3)], ids=["on a node", "between"])
def test_a_random_coefficient_converges_at_second_order(world, probe):
    # The probe at a third has the same place in its cell on every second mesh.
    y = [solve(world, cells=cells, probe=probe) for cells in (16, 64, 256)]
    assert np.log(abs((y[0] - y[1]) / (y[1] - y[2]))) / np.log(4) == pytest.approx(2, abs=0.05)


@pytest.mark.mpi
def test_the_solution_satisfies_the_equation(world):
    """Judged by other differences than the scheme's, with a at the nodes."""
    cells, source = 128, 2.5
    with closing(Poisson(world, cells, source=source, probe=(0.25, 0.75))) as solver:
        y, u = solver(FIELD), solver.solution()
        nodes = np.linspace(0, 1, cells + 1)
        a = np.exp(solver.expansion.field(FIELD, nodes, nodes))
    divergence = sum(np.gradient(a * np.gradient(u, nodes, axis=k), nodes, axis=k) for k in (0, 1))
    assert divergence[16:-16, 16:-16] == pytest.approx(source, rel=0.01)
    assert y == u[96, 32]
    assert abs(np.r_[u[0], u[-1], u[:, 0], u[:, -1]]).max() < 1e-10


@pytest.mark.mpi
def test_several_probes_give_a_response_each(world):
    probes = [(0.5, 0.5), (0.3, 0.51), (0.9, 0.1)]
    each = [solve(world, probe=probe) for probe in probes]
    assert solve(world, probe=probes) == pytest.approx(each, rel=1e-12)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("cells", [2, 7, 64, 96, 101])
def test_a_group_gives_the_y_of_one_rank(world, alone, cells):
    y = solve(world, cells=cells, probe=(0.3, 0.51))
    assert y == pytest.approx(solve(alone, cells=cells, probe=(0.3, 0.51)), rel=1e-8)
    assert world.allgather(y) == [y] * world.size


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("cells", "kinds", "most_iterations"),
    [(64, {"cholesky", "redundant"}, 1), (96, {"mg"}, 10), (256, {"mg"}, 10), (101, {"gamg"}, 25)],
)
def test_the_solver_suits_the_mesh_and_keeps_no_memory(world, cells, kinds, most_iterations):
    with closing(Poisson(world, cells)) as solver:
        first = solver(FIELD)
        assert solver.solver.ksp.getPC().getType() in kinds
        assert solver.solver.ksp.getIterationNumber() <= most_iterations
        solver(-2 * FIELD)
        assert solver(FIELD) == first


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [32, 128])
def test_fields_far_in_the_tails_are_solved(world, cells):
    with closing(Poisson(world, cells)) as solver:
        y = [solver(first * np.eye(10)[0]) for first in (-37, 0, 37)]
    assert y[0] < 1e10 * y[1] < 1e20 * y[2] < 0


@pytest.mark.mpi
def test_options_reach_petsc_and_no_other_solver(world):
    with closing(Poisson(world, 16, options="-ksp_type minres -pc_type jacobi")) as solver:
        assert (solver.solver.ksp.getType(), solver.solver.ksp.getPC().getType()) == (
            "minres",
            "jacobi",
        )
        assert solver(FIELD) == pytest.approx(solve(world, cells=16), rel=1e-7)
        with closing(Poisson(world, 16)) as other:
            assert other.solver.ksp.getType() == "preonly"


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-pc_type none -ksp_max_it 3", "diverged: DIVERGED_(MAX_IT|ITS)"),
        ("-pc_type jacobi -ksp_type preonly", "relative residual"),
    ],
)
def test_an_unconverged_solve_is_no_number(world, options, cause):
    with pytest.raises(ArithmeticError, match=cause):
        solve(world, cells=16, options=options)


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [16, 96])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e4, -1e4])
def test_a_failure_leaves_the_solver_usable(world, cells, value):
    with closing(Poisson(world, cells)) as solver:
        before = solver(FIELD)
        with pytest.raises(ArithmeticError):
            solver(np.full(10, value))
        assert solver(FIELD) == before


@pytest.mark.mpi
@pytest.mark.parametrize(
    "parameters",
    [
        {"cells": 1},
        {"cells": 64.5},
        {"modes": 0},
        {"modes": True},
        {"correlation_length": -1},
        {"source": np.inf},
        {"source": "1"},
        {"probe": [0.5, 1.5]},
        {"probe": 0.5},
        {"probe": [[0.5, 0.5], [0.5]]},
        {"options": "pc_type lu"},
        {"options": "-pc_type nonsense"},
        {"options": ["-pc_type", "lu"]},
    ],
    ids=str,
)
def test_a_bad_parameter_is_refused_by_name(world, parameters):
    with pytest.raises(InputError, match=next(iter(parameters))):
        Poisson(world, **parameters)


@pytest.mark.mpi
def test_inputs_must_match_the_modes(world):
    with pytest.raises(ValueError, match="10 inputs, but the parameter modes is 4"):
        solve(world, cells=8, modes=4)


@pytest.mark.mpi
@pytest.mark.parametrize("options", ["", "-pc_type mg"])
def test_memory_is_flat(alone, options):
    process = psutil.Process()
    with closing(Poisson(alone, 16, options=options)) as solver:
        resident = []
        for solves in (500, 5000):
            for _ in range(solves):
                solver(FIELD)
            resident.append(process.memory_info().rss)
    assert resident[1] - resident[0] < 250_000  # one vector a solve would be 11 MB


def test_options_come_from_the_environment_too():
    code = (
        "from mpi4py import MPI; from hpcmmc.problems.poisson import Poisson\n"
        "solver = Poisson(MPI.COMM_WORLD, 8, options='-pc_type sor -ksp_rtoll 1')\n"
        "print(solver.solver.ksp.getType(), solver.solver.ksp.getPC().getType()); solver.close()"
    )
    done = launch(None, "-c", code, env={"PETSC_OPTIONS": "-ksp_type gmres -pc_type jacobi"})
    assert done.returncode == 0, done.stderr
    assert "gmres sor" in done.stdout


def test_describe_finds_petsc():
    found = petsc.describe()
    assert re.fullmatch(r"3\.\d+\.\d+", found["version"])
    assert (Path(found["folder"]) / "lib").is_dir()
    assert found["mpi"] not in ("none", "unknown")


@pytest.mark.long
def test_the_stored_table_is_what_its_driver_computes(tmp_path):
    stored = json.loads((ROOT / "hpcmmc" / "problems" / "poisson_table.json").read_text())
    assert stored["parameters"] == PROBLEMS["poisson"].parameters
    driver = ROOT / "drivers" / "paper" / "poisson_table.py"
    done = launch(2, driver, "--points", 8, "--scramblings", 16, "-o", tmp_path / "table.json")
    assert done.returncode == 0, done.stderr
    small = json.loads((tmp_path / "table.json").read_text())
    assert small["values"] == stored["values"]
    gap = np.subtract(small["below"], stored["below"])
    assert np.all(abs(gap) < 4 * np.array(small["standard_error"]))


@pytest.mark.long
def test_the_benchmark_agrees_with_scipy():
    done = launch(None, ROOT / "drivers" / "benchmarks" / "bench_poisson.py", "--quick")
    assert done.returncode == 0, done.stderr
    assert re.search(r"^\| 128 \| mg \|.* \d+e-\d+ \|$", done.stdout, re.MULTILINE)


def test_the_solver_by_itself():
    code = """
import numpy as np
from mpi4py import MPI
from hpcmmc.problems.poisson import Poisson
solver = Poisson(MPI.COMM_WORLD, cells=128)
print(f"{solver(np.zeros(10)):.5f} {solver.solution().shape} {solver.expansion.eigenvalues[0]:.4f}")
solver.close()
"""
    done = launch(None, "-c", code)
    assert done.stdout == "-0.07367 (129, 129) 0.6397\n", done.stderr


def rough_field(dimension):
    entry = {"distribution": "lognormal", "mu": 0, "sigma": 0.7, "covariance": "matern"}
    entry |= {"smoothness": 2.5, "length": 0.5, "points": {"cells": [6] * dimension}, "modes": 10}
    tables = {"inputs": {"a": entry}, "output": {"tail": 0.1}}
    return build_study(tables, needs_model=False).inputs.fields[0]


@pytest.mark.mpi
@pytest.mark.parametrize(("dimension", "cells"), [(None, 12), (None, 96), (2, 13), (3, 7), (3, 32)])
def test_the_adjoint_gives_the_differences_on_any_group(world, alone, dimension, cells):
    probes = np.array([[0.3, 0.51, 0.6], [0.02, 0.5, 0.5]])[:, : dimension or 2].tolist()
    given = {"cells": cells, "probe": probes, "a": dimension and rough_field(dimension)}
    (y, gradient), step = solve(world, gradient=True, **given), 1e-3 * np.cos(np.arange(10))
    low, high = (solve(alone, FIELD + s, **given) for s in (-step, step))
    assert y == pytest.approx((low + high) / 2, rel=1e-5)
    assert gradient @ step == pytest.approx((high - low) / 2, rel=1e-4)


@pytest.mark.mpi
def test_the_cube_converges_to_its_series_and_at_second_order(world):
    odd = np.arange(1, 400, 2)
    terms = (-1) ** (odd // 2) / odd
    squares = np.add.outer(np.add.outer(odd**2, odd**2), odd**2)
    exact = -64 / np.pi**5 * (1 / squares) @ terms @ terms @ terms
    a = rough_field(3)
    flat, rough = (
        [solve(world, c, cells=n, a=a) for n in (8, 16, 32)] for c in (0 * FIELD, FIELD / 2)
    )
    assert (4 * flat[2] - flat[1]) / 3 == pytest.approx(exact, rel=1e-4)
    assert np.log2((rough[0] - rough[1]) / (rough[1] - rough[2])) == pytest.approx(2, abs=0.3)
