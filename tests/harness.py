"""The one statistical check: an estimate against exact values, in its own standard errors."""

import numpy as np


def assert_agrees(estimate, error, exact, exact_error=0.0):
    """No value is 4.5 standard errors off, and many values are not 2 off on the whole."""
    estimate, error, exact = np.broadcast_arrays(estimate, error, exact)
    gap = np.abs(estimate - exact)
    spread = np.hypot(error, exact_error)
    scores = np.divide(gap, spread, out=np.where(gap > 0, np.inf, 0.0), where=spread > 0).ravel()
    assert not np.isnan(gap).any() and not np.isnan(spread).any()
    assert scores.max() < 4.5, f"value {scores.argmax()} is {scores.max():.1f} standard errors off"
    # Neighbouring bins err together, so many values count as about a tenth as many.
    limit = 1 + 3.5 / np.sqrt(max(len(scores) / 10, 1))
    typical = np.sqrt(np.mean(scores**2))
    assert typical < limit, f"the values are {typical:.1f} standard errors off on the whole"


def assert_matches(result, problem):
    """Every bin and the threshold of a Result agree with a Problem's exact answers."""
    assert_agrees(result.probability, result.standard_error, problem.exact(result.edges)[0])
    answers = result.with_error
    found = (answers.sf if problem.side == "above" else answers.cdf)(problem.threshold)
    assert_agrees(found.value, found.error, problem.probability())
