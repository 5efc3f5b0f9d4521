"""Every answer and its error scale with y, over the whole range of floating-point numbers."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from exact_records import record_of
from harness import assert_ended, assert_estimates
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import hpcmmc
from hpcmmc import OutOfRange, Result

NORMAL = stats.norm()
quick = settings(derandomize=True, deadline=None, max_examples=8, database=None)
ENDS = (-996, 993)  # as powers of two: y is near 1e-300 and near 1e300


def scaled(result, exponent):
    """The same result, had y been 2^exponent times as large."""
    record, unit = result.record, 2.0**exponent
    grid = record.distribution.grid * unit
    points = record.distribution.grid[1:] == np.nextafter(record.distribution.grid[:-1], np.inf)
    grid[1:][points] = np.nextafter(grid[:-1][points], np.inf)
    return Result(
        replace(
            record,
            edges=record.edges * unit,
            thresholds=record.thresholds * unit,
            distribution=replace(record.distribution, grid=grid),
            samples=record.samples and replace(record.samples, y=record.samples.y * unit),
            evaluations=replace(record.evaluations, y=record.evaluations.y * unit),
        )
    )


def figures(result, unit):
    """Answers with the parts of their errors, in this unit of y."""
    ask, y = result.with_error, np.array([4.1, 8.2]) * unit
    in_y = [ask.mean(), ask.std(), ask.ppf([1e-3, 0.4]), ask.isf(1e-4)]
    in_y += [ask.cvar([1e-3, 0.2], side) for side in ("above", "below")]
    plain = [ask.sf(y), ask.cdf(y), ask.reliability_index(y)]
    found = [np.divide(each.rows, unit) for each in in_y] + [each.rows for each in plain]
    found.append(np.multiply(ask.pdf(y).rows, unit))
    for quantity, at, size in (("isf", 1e-3, unit), ("sf", y[1], 1.0)):
        found += [
            np.divide(np.hstack(astuple(d)[3:]), size) for d in result.derivatives(quantity, at)
        ]
    return np.concatenate([np.ravel(each) for each in found])


def study(unit, **keys):
    def model(x):
        y = unit * (5 + x[0] + 0.5 * x[1])
        return (y, unit * np.array([1, 0.5])) if keys.get("gradient") else y

    keys = {"tail": 1e-5, "bins": 8, "precision": 0.2, "seed": 1} | keys
    return hpcmmc.run(model, {"a": NORMAL, "b": NORMAL}, progress=False, **keys)


@pytest.fixture(scope="module")
def result():
    return study(1.0)


@pytest.mark.long
@quick
@given(st.integers(*ENDS))
@example(ENDS[0])
@example(ENDS[1])
def test_answers_and_their_errors_scale_with_y(result, exponent):
    found = figures(scaled(result, exponent), 2.0**exponent)
    np.testing.assert_allclose(found, figures(result, 1.0), rtol=1e-7, atol=1e-14, equal_nan=False)


@quick
@given(st.integers(*ENDS), st.integers(2, 5), st.booleans())
@example(-520, 2, True)
@example(-300, 2, True)
@example(500, 2, False)
def test_a_moment_scales_or_is_beyond_every_float(result, exponent, order, central):
    plain, other = result.with_error.moment(order, central), scaled(result, exponent).with_error
    size = np.log2(np.hypot(plain.value, plain.error)) + order * exponent
    if -1022 < size < 1024:
        expected = np.ldexp(plain.rows, order * exponent)
        np.testing.assert_allclose(other.moment(order, central).rows, expected, rtol=1e-7)
    else:
        with pytest.raises(OutOfRange, match="too large" if size > 0 else "too small"):
            other.moment(order, central)


@pytest.mark.long
@pytest.mark.parametrize("exponent", ENDS)
def test_a_what_if_scales_with_y(result, exponent):
    unit = 2.0**exponent
    record = scaled(result, exponent).record
    runs = record.evaluations
    runs = replace(runs, predicted=runs.predicted * unit, predicted_std=runs.predicted_std * unit)
    found = Result(replace(record, evaluations=runs, checkpoint={})).what_if(a={"mean": 0.2})
    law = stats.norm(5.2, 1.25**0.5)
    exact = np.diff(law.cdf(found.edges / unit))
    assert_estimates(found.probability, found.standard_error, exact, within=0.05)
    low, high = np.divide(found.predict([[0.5, 1.0]]).interval, unit)
    assert 5.99 < low <= high < 6.01


@pytest.mark.parametrize("exponent", ENDS)
def test_the_text_report_scales_with_y(result, exponent):
    def cvar(text):
        _, line = (line for line in text.splitlines() if line.startswith("CVaR, the 1e-05 above"))
        return np.array(line.split()[-4:-2], float)

    text = str(scaled(result, exponent))
    assert not {"nan", "inf", "-inf"} & set(text.replace(",", " ").split())
    assert "variance: the moment of order 2 is too" in text
    np.testing.assert_allclose(cvar(text) / 2.0**exponent, cvar(str(result)), rtol=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("unit", "gradient"), [(1e-300, False), pytest.param(1e299, True, marks=pytest.mark.long)]
)
def test_a_study_finds_the_law_of_a_y_of_any_size(unit, gradient):
    found, law = study(unit, gradient=gradient), stats.norm(5, 1.25**0.5)
    assert_ended(found, runs=50)
    assert not found.warnings
    answers = found.with_error.std(), found.with_error.cvar(1e-4)
    exact = law.std(), law.expect(lb=law.isf(1e-4), conditional=True)
    values, errors = np.array([(each.value, each.error) for each in answers]).T / unit
    assert_estimates(values, errors, exact, within=0.01)


def test_a_density_beyond_every_float_is_infinite(result):
    found = scaled(result, -1030).with_error.pdf(5 * 2.0**-1030)
    assert found.value == found.error == np.inf


def test_empty_bins_far_from_y_leave_its_moments_alone():
    grid = np.append(np.linspace(-40, 40, 1001), [1e150, 1e300])
    with np.errstate(over="ignore"):
        record = record_of(NORMAL, grid, edges=[-40, 0, 1e300])
    assert Result(record).std() == pytest.approx(1, rel=1e-3)
