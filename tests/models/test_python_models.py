"""Functions and solver classes as models."""

import textwrap
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hpcmmc.errors import InputError
from hpcmmc.models import open_model
from hpcmmc.study import ModelSpec

X = np.array([[1.0, 2.0], [-1.0, 3.0], [4.0, 5.0]])


@pytest.fixture
def opened(tmp_path):
    def opened(python, source=None, comm=None, **keys):
        if source is not None:
            (tmp_path / "m.py").write_text(textwrap.dedent(source))
        spec = ModelSpec(python=python, command=None, umbridge=None, folder=tmp_path, **keys)
        return open_model(spec, ("a", "b"), comm, None)

    return opened


def test_a_file_gets_its_parameters_and_its_neighbours(opened, tmp_path):
    (tmp_path / "gain_of_the_model.py").write_text("GAIN = 10")
    source = """
        from __future__ import annotations
        from dataclasses import dataclass
        from gain_of_the_model import GAIN

        @dataclass
        class Pair:
            a: float
            b: float

        def g(x, offset):
            return GAIN * Pair(*x).a + offset
    """
    outcome = opened("m.py:g", source, parameters={"offset": 0.5}).evaluate(X)
    assert (outcome.y.tolist(), outcome.causes, outcome.calls) == ([10.5, -9.5, 40.5], {}, 3)


def test_an_edited_file_is_read_again(opened):
    assert [opened("m.py:g", f"g = lambda x: {n}").evaluate(X).y[0] for n in (1, 2)] == [1, 2]


def test_a_module_is_imported(opened):
    assert opened("math:fsum").evaluate(X).y.tolist() == [3, 2, 9]


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_model_cannot_change_our_inputs(opened, vectorized):
    def overwrite(x):
        x *= 2
        return x[..., 0]

    x = X.copy()
    model = opened(overwrite, vectorized=vectorized)
    assert model.evaluate(x).y.tolist() == [2, -2, 8]
    assert model.evaluate(x[:0]).calls == 0
    assert (x == X).all()


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ("1 / 0", "ZeroDivisionError: division by zero (m.py, line 2)"),
        ("sys.exit(3)", "SystemExit: 3"),
        ("np.nan", "returned NaN"),
        ("-np.inf", "returned -inf"),
        ("np.ma.masked", "returned NaN"),
        ("None", "returned None"),
        ("'1.5'", "returned '1.5'"),
        ("(-1) ** 0.5", "a real number"),
        ("x", "returned 2 values"),
    ],
)
def test_a_failed_run_has_a_cause_and_spares_the_rest(opened, answer, cause):
    source = f"import sys, numpy as np\ng = lambda x: {answer} if x[0] < 0 else np.array([x[1]])"
    outcome = opened("m.py:g", source).evaluate(X)
    np.testing.assert_array_equal(outcome.y, [2, np.nan, 5])
    assert list(outcome.causes) == [1]
    assert cause in outcome.causes[1]


def test_a_batch_that_raises_fails_only_its_bad_rows(opened):
    rows = []

    def root(x):
        rows.append(len(x))
        with np.errstate(invalid="raise"):
            return np.sqrt(x[:, :1])

    outcome = opened(root, vectorized=True).evaluate(X)
    np.testing.assert_array_equal(outcome.y, [1, np.nan, 2])
    assert outcome.calls == sum(rows)


def test_one_number_for_a_batch_is_not_spread_over_it(opened):
    outcome = opened(np.sum, vectorized=True).evaluate(X)
    assert np.isnan(outcome.y).all()
    assert "shape () for 3 rows" in outcome.causes[2]


def test_only_failed_rows_are_tried_again(opened):
    answers = iter([1.0, np.nan, np.nan, 2.0, np.nan, np.inf])
    outcome = opened(lambda x: next(answers), retries=2).evaluate(X)
    np.testing.assert_array_equal(outcome.y, [1, 2, np.nan])
    assert (outcome.causes, outcome.calls) == ({2: "the model returned inf"}, 6)


def test_a_time_limit_ends_a_function_that_catches_everything(opened):
    def stuck(x):
        while x[0] < 0:
            try:
                time.sleep(10)
            except Exception:
                continue
        return 1

    outcome = opened(stuck, timeout=0.5).evaluate(X)
    assert outcome.causes == {1: "timed out after 0.5 s (model.timeout)"}
    with ThreadPoolExecutor() as pool, pytest.raises(InputError, match="main thread"):
        pool.submit(opened, stuck, timeout=0.5).result()


def test_a_request_to_stop_is_no_failure(opened):
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        opened(interrupted, retries=3).evaluate(X)


def test_a_solver_is_set_up_once_and_closed(opened):
    events = []

    class Solver:
        def __init__(self, comm, cells):
            events.append(cells)

        def __call__(self, x):
            return x[1]

        def close(self):
            events.append("closed")

    model = opened(Solver, parameters={"cells": 8})
    assert model.evaluate(X).y.tolist() == [2, 3, 5]
    model.close()
    assert events == [8, "closed"]


@pytest.mark.parametrize(
    ("python", "source", "message"),
    [
        ("m.py", "", "file.py:function"),
        ("other.py:g", "", "there is no file .*other.py"),
        ("no_such_package.m:g", "", "No module named 'no_such_package'"),
        ("m.py:g", "def g(:", "SyntaxError.*line 1"),
        ("m.py:g", "\nimport absent_library", "absent_library"),
        ("m.py:g", "raise SystemExit(2)", "failed with SystemExit"),
        ("m.py:deflecton", "def deflection(x): ...", "mean .deflection"),
        ("m.py:g", "def stress(x): ...", "stress"),
        ("m.py:g", "g = 3", "not a function"),
        ("m.py:g", "def g(a, b): ...", "one array of all inputs"),
        ("m.py:G", "class G: ...", "needs a method __call__"),
        ("m.py:G", "class G:\n def __call__(s, x): ...\n def __init__(s): ...", "communicator"),
        ("m.py:G", "class G:\n def __call__(s, x): ...\n def __init__(s, c): 1 / 0", "set up"),
    ],
)
def test_what_cannot_work_is_refused(opened, python, source, message):
    with pytest.raises(InputError, match=message):
        opened(python, source)
