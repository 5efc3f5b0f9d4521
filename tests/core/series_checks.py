"""A series system, whose runs hang on how soon its modes are told apart."""

import numpy as np
from harness import assert_matches

from hpcmmc import Result
from hpcmmc.job import run_job
from hpcmmc.problems import PROBLEMS


def test_a_series_system_is_right_within_its_errors():
    problem = PROBLEMS["series"]
    studies = (problem.study(precision=0.05, seed=seed) for seed in (1, 2, 3))
    results = [Result(run_job(study, None)) for study in studies]
    for result in results:
        assert_matches(result, problem, within=0.05, runs=300)
    assert np.median([result.true_evaluations for result in results]) <= 190
