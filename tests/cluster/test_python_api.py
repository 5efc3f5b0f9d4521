"""`hpcmmc.run` in a notebook, on model groups, and head starts."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from harness import assert_right
from launch import pytest_on
from ledger_model import Solver
from scipy import stats

import hpcmmc
from hpcmmc.errors import InputError
from hpcmmc.job import open_job
from hpcmmc.study import build_study

LAWS = {"a": stats.norm(), "b": stats.norm()}
QUICK = {"range": (-3, 3), "bins": 6, "precision": 0.05, "progress": False}


def assert_is_the_sum_of_two_normals(result, **limits):
    exact = np.diff(stats.norm(scale=2**0.5).cdf(result.edges))
    assert_right(result, exact, **{"within": 0.05, "runs": 60} | limits)


def test_with_no_output_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor() as pool:  # off the main thread, where no signal can be taken
        result = pool.submit(hpcmmc.run, np.sum, LAWS, **QUICK).result()
    assert_is_the_sum_of_two_normals(result)
    assert not list(tmp_path.iterdir())


def test_ctrl_c_returns_what_there_is_and_resume_ends_it(tmp_path):
    seen = []

    def model(x):
        seen.append(tuple(x))
        if len(seen) == 3:
            signal.raise_signal(signal.SIGINT)
        return x.sum()

    output = tmp_path / "out.h5"
    assert hpcmmc.run(model, LAWS, output=output, **QUICK).status == "stopped"
    result = hpcmmc.run(model, LAWS, output=str(output), resume=True, **QUICK)
    assert result.true_evaluations == len(seen) == len(set(seen))
    assert np.array_equal(hpcmmc.load(output).probability, result.probability)


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"resume": True}, "give output"),
        ({"resume": True, "overwrite": True}, "give one"),
        ({"walltime": "1:00:00"}, "number of seconds"),
        ({"comm": 2}, "mpi4py communicator"),
        ({"sead": 2}, "seed"),
    ],
)
def test_bad_arguments_are_named(options, told):
    with pytest.raises(InputError, match=told):
        hpcmmc.run(np.sum, LAWS, **QUICK, **options)


@pytest.mark.long
def test_on_two_ranks():
    pytest_on(2, __file__)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("method", "runs"), [("gp-mmc", 60), ("gp-mmc-2016", 60), ("mmc", 4800), ("mc", 4800)]
)
def test_every_method_runs_on_a_group(method, runs):
    from mpi4py import MPI

    schedule = {} if method == "gp-mmc" else {"iterations": 3, "samples": 1600, "chains": 32}
    result = hpcmmc.run(Solver, LAWS, ranks=2, method=method, **schedule, **QUICK)
    limits = {"status": "schedule", "within": 0.25} if schedule else {}
    assert_is_the_sum_of_two_normals(result, runs=runs, **limits)
    assert len(set(MPI.COMM_WORLD.allgather(result.probability.tobytes()))) == 1


def tilted(x, slope=2.0):
    return x[0] + slope * x[1]


def tilted_from_b_and_a(x):
    return x[1] + 2.0 * x[0]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = tmp_path_factory.mktemp("first") / "first.h5"
    hpcmmc.run(tilted, LAWS, output=path, **QUICK)
    return path


def head_start(earlier, names="ab", **model):
    """x, y and the model calls that it took to accept them."""
    inputs = {name: stats.norm(1, 3) for name in names}
    table = {"model": model, "inputs": inputs, "output": {"range": [0, 1], "bins": 2}}
    with open_job(build_study(table | {"run": {"earlier": earlier}}), None) as job:
        x, ended = job.earlier
        return x, [ended[row.tobytes()].values for row in x], job.resources.journal.calls()[0]


@pytest.mark.long
def test_a_head_start_from_the_same_model_is_free(first, tmp_path):
    stored = hpcmmc.load(first).record.evaluations
    (tmp_path / "more.csv").write_text("b,y,a\n1,7,5\n")
    x, y, calls = head_start([first, first, tmp_path / "more.csv"], python=tilted)
    assert np.array_equal(x, [*stored.x, [5, 1]])
    assert np.array_equal(y, [*stored.y, 7])
    assert calls == 0


def test_an_edited_model_that_gives_the_same_y_is_accepted_with_columns_by_name(first):
    x, y, calls = head_start([first], "ba", python=tilted_from_b_and_a)
    assert np.array_equal(y, x[:, 1] + 2 * x[:, 0])
    assert calls == 3


@pytest.mark.parametrize(
    ("names", "parameters", "told"),
    [
        ("ab", {"slope": 2.01}, r"another model.*model\.parameters"),
        ("ba", {}, "another model.*order of the inputs"),
        ("ac", {}, "has the inputs a, b, but this study has a, c"),
    ],
)
def test_another_models_runs_are_refused(first, names, parameters, told):
    with pytest.raises(InputError, match=told):
        head_start([first], names, python=tilted, parameters=parameters)


@pytest.mark.mpi(min_size=2)
def test_each_half_of_a_job_runs_its_own_study():
    from mpi4py import MPI

    half = MPI.COMM_WORLD.rank % 2
    laws, comm = [stats.norm(), stats.norm(scale=1 + half)], MPI.COMM_WORLD.Split(half)
    result = hpcmmc.run(sum, laws, range=(-4, 4), bins=8, precision=0.1, comm=comm, progress=False)
    exact = np.diff(stats.norm.cdf(result.edges, scale=np.hypot(1, 1 + half)))
    assert_right(result, exact, within=0.1, runs=60)
