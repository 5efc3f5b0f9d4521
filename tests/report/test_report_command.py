"""`hpcmmc report` and `hpcmmc plot`, and progress, on records made from closed forms."""

import argparse
import csv
import dataclasses
import io
import json
import os
import pty
import shlex
import termios
from contextlib import closing

import numpy as np
import pytest
from exact_records import just_started, record_of, sum_of_two
from launch import launch
from matplotlib.image import imread
from scipy import stats

from hpcmmc import InputError, Result, load
from hpcmmc.cli import main
from hpcmmc.cli.arguments import seconds
from hpcmmc.record import Progress
from hpcmmc.report.figure import draw
from hpcmmc.report.panels import Shown
from hpcmmc.report.progress import Reporter
from hpcmmc.store.result import write_record

LAW = stats.norm(0, np.sqrt(2))


@pytest.fixture
def report(tmp_path, capsys):
    def run(record, *options, status=0):
        write_record(tmp_path / "out.h5", record)
        assert main(["report", str(tmp_path / "out.h5"), *options]) == status
        return capsys.readouterr()

    return run


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_json_has_the_promised_keys_and_the_values_of_result(report):
    record = sum_of_two(warnings=("mind this",))
    found, result = strict(report(record, "--json").out), Result(record)
    for key in (
        *("status", "edges", "probability", "standard_error", "below", "above", "thresholds"),
        *("true_evaluations", "waves", "steps", "warnings", "failure_probability"),
    ):
        np.testing.assert_equal(getattr(result, key), found[key])
    sides = {side + part for side in ("above", "below") for part in ("", "_error", "_interval")}
    assert set(found["thresholds"][0]) == {"value", *sides}
    parts = np.hypot(found["sampling_error"], found["surrogate_error"])
    np.testing.assert_allclose(found["standard_error"], parts)
    variance = found["moments"]["variance"]
    assert variance["value"] == pytest.approx(2, abs=4 * variance["error"])


def test_questions_give_the_same_answers_in_every_form(report):
    record = sum_of_two(thresholds=[])
    asked = shlex.split("--at -5e0 --ppf 1e-9 --isf 1e-9 --isf 1e-40 --cvar 1e-9 --causes 5")
    found = strict(report(record, "--json", *asked).out)
    *_, refused, cvar = answers = found["answers"]
    quantile = LAW.isf(1e-9)
    truths = [LAW.sf(-5), LAW.cdf(-5), 5 / LAW.std(), LAW.pdf(5), -quantile, quantile]
    table = rows(report(record, "--csv", *asked).out)
    text = report(record, *asked).out
    for answer, truth in zip(
        [*answers[:-2], cvar], [*truths, 2 * LAW.pdf(quantile) / 1e-9], strict=True
    ):
        assert answer["value"] == pytest.approx(truth, abs=4 * answer["error"])
        row = next(row for row in table if row["quantity"] == answer["quantity"])
        assert (float(row["value"]), float(row["error"])) == (answer["value"], answer["error"])
        assert f" {answer['error']:.2g} " in text
    assert refused["value"] is None and refused["at_least"] == pytest.approx(12, abs=0.1)
    assert "beyond the range covered" in refused["note"] and ">= 12 *" in text
    importances = [float(row["value"]) for row in table if row["quantity"] == "importance"]
    assert importances == [cause["importance"] for cause in found["causes"][0]["inputs"]]
    assert "What takes y above 5" in text


def test_the_text_says_what_an_engineer_must_know(report):
    record = sum_of_two(
        clip=(-1, 9), failed=1e-3, on_failure="exclude", status="budget", warnings=("wide\x1b[2J",)
    )
    text = report(record).out
    for phrase in (
        *("mean", "variance", "fifth central moment", "P(y > 5)", "P(y = -1)", "surrogate"),
        *("4 of 10 bins not reached", "Probability that the model fails", "neither side"),
        *("Status: budget", "12 true evaluations in 3 waves", "sampling 60%", "Warning: wide?[2J"),
    ):
        assert phrase in text
    assert text == str(Result(record)) and max(map(len, text.splitlines())) <= 100


def test_csv_has_a_row_a_bin_and_warnings_go_to_standard_error(report):
    record = sum_of_two(warnings=("mind this",))
    printed = report(record, "--csv")
    table = np.loadtxt(io.StringIO(printed.out), delimiter=",", skiprows=1)
    np.testing.assert_equal(table[:, 2], Result(record).probability)
    np.testing.assert_equal(table[:, 1], record.edges[1:])
    assert "mind this" in printed.err


@pytest.mark.parametrize(
    ("name", "written"),
    [
        *[(name, "'" + name) for name in ("=1+1", "+a", "-a", "@a", " =a", "1e5", "TRUE", "mar1")],
        *[(name, name) for name in ("E", "c[3]", "Δp", "margin", 'a,"b')],
        ("a;=1+1", "a;'=1+1"),
        ("a\n=1", "a '=1"),
    ],
)
def test_names_stay_text_in_a_spreadsheet(report, name, written):
    record = sum_of_two(names=(name, "y"), random_names=(name, "y"), noise=0)
    samples = rows(report(record, "--samples", "5").out)
    assert list(samples[0]) == [written, "y", "y_", "weight"]
    assert sum(float(row["weight"]) for row in samples) == pytest.approx(1)
    assert written in {row["input"] for row in rows(report(record, "--csv", "--causes", "5").out)}


@pytest.mark.parametrize("edges", [np.linspace(-6, 6, 11), np.empty(0)])
def test_a_run_with_no_estimate_is_reported(report, edges):
    record = dataclasses.replace(just_started(), edges=edges)
    assert "no estimate yet" in report(record, "--isf", "1e-9").out
    found = strict(report(record, "--json", "--causes", "1").out)
    assert found["status"] == "stopped" and found["probability"] == [None] * len(edges[1:])
    assert found["thresholds"][0]["above"] is None
    assert "not finished" in report(record, "--csv").err


def test_a_run_that_has_not_found_its_range_is_reported(report):
    record = dataclasses.replace(sum_of_two(status="stopped"), edges=np.empty(0))
    assert "still being found" in report(record).out
    assert strict(report(record, "--json").out)["thresholds"][0]["above"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--json --csv", "not allowed with"),
        ("--ppf 99", "between 0 and 1"),
        ("--at 0,65", "not a finite number"),
        ("--samples 5 --json", "of its own"),
        ("--samples 99", "no stored sample"),
    ],
)
def test_bad_questions_are_exit_2(report, options, message):
    printed = report(sum_of_two(), *options.split(), status=2)
    assert message in printed.err and not printed.out


def test_lengths_of_time():
    texts = ("1:30:00", "90:00", "5400", "90m", "1.5h", "0-1:30", "0-01:30:00")
    assert {seconds(text) for text in texts} == {5400}
    assert seconds("2-12") == 216_000
    for text in ("", "0", "-5", "1:2:3:4", "soon", "nan"):
        with pytest.raises(argparse.ArgumentTypeError):
            seconds(text)


def test_the_panels_show_the_answers():
    results = [Result(sum_of_two()), Result(sum_of_two(clip=(-1, 5.5)))]
    figure = draw([Shown(result, "label", f"C{i}") for i, result in enumerate(results)])
    pdf, exceedance, histograms, audit, causes, inputs = figure.axes
    for line, truth in zip(
        (pdf.lines[0], *exceedance.lines[:2]), (LAW.pdf, LAW.sf, LAW.cdf), strict=True
    ):
        assert line.axes.get_yscale() == "log"
        np.testing.assert_allclose(line.get_ydata(), truth(line.get_xdata()), rtol=0.1)
    assert pdf.lines[2].get_xdata().tolist() == [-1, 5.5]  # the atoms
    assert len(exceedance.collections) == 4  # the bands
    assert len(histograms.patches) == 2 and len(causes.patches) == 2
    np.testing.assert_equal(audit.lines[0].get_xdata(), results[0].record.evaluations.y[3::5])
    assert np.all(inputs.collections[1].get_offsets().sum(axis=1) > 5)


@pytest.mark.long
def test_report_and_plot_need_no_display_no_mpi_and_no_compiler(tmp_path):
    names = (r"$\nonsense{$", "b")
    write_record(tmp_path / "_a$^$.h5", sum_of_two(names=names, random_names=names))
    write_record(tmp_path / "b.h5", just_started())
    script = (
        "import sys; from hpcmmc.cli import main\n"
        "assert main(['plot', '_a$^$.h5', 'b.h5', '-o', 'f.png']) == 0\n"
        "assert main(['report', 'b.h5']) == main(['init']) == 0\n"
        "assert not {'mpi4py', 'numba', 'matplotlib.pyplot'} & set(sys.modules)"
    )
    done = launch(None, "-c", script, cwd=tmp_path, env={"DISPLAY": "", "MPLBACKEND": "TkAgg"})
    assert (done.returncode, done.stderr) == (0, "")
    assert imread(tmp_path / "f.png").std() > 0.05


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.h5 -o a.h5", "must end in .png"),
        ("a.h5 -o nowhere/f.svg --panels audit", "cannot write"),
        ("a.h5 --panels pfd", "there are curve, pdf"),
        ("a.h5 --panels causes --causes 99", "no stored sample"),
        ("new.h5", "no estimate yet"),
        ("new.h5 --panels audit", "holds nothing"),
    ],
)
def test_bad_plots_are_exit_2(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    write_record("a.h5", sum_of_two())
    write_record("new.h5", just_started())
    assert main(["plot", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert sorted(os.listdir()) == ["a.h5", "new.h5"]


STEPS = [
    Progress(1, "learning", 20, 500, 1000, np.nan, 0.01),
    Progress(2, "done", 61, None, 2_000_000, 0.009, 0.01),
]


def test_progress_is_a_line_an_iteration_in_a_log():
    log = io.StringIO()
    with closing(Reporter(log)) as reporter:
        for step in STEPS:
            reporter(step)
        first, second = log.getvalue().splitlines()
        log.close()
        reporter(STEPS[0])  # a stream that has gone must not end the run
    assert "iteration 1, learning: 20/500 evaluations" in first and "nan" not in first
    assert "error 0.9% (aim 1%)" in second


def test_a_huge_early_error_is_capped():
    log = io.StringIO()
    Reporter(log)(Progress(1, "learning", 8, 500, 1000, 4.9e6, 0.01))
    assert "error >100% (aim 1%)" in log.getvalue()


def test_bins_that_miss_y_are_pointed_out(report):
    grid, edges = np.linspace(-5, 5, 101), [5000, 14000, 23000]
    text = report(record_of(LAW, grid, edges)).out
    assert "y lies below all the bins" in text and "14000" in text
    assert "all the bins" not in report(record_of(LAW, grid)).out


def test_a_rounded_y_has_a_density_and_no_atoms():
    values = np.arange(-150, 150, 7) / 100
    cuts = [*values - 0.005, *values, *np.nextafter(values, np.inf), *values + 0.005]
    record = record_of(LAW, np.unique([*np.linspace(-6.003, 6.003, 200), *cuts]))
    grid, mass = record.distribution.grid, record.distribution.mass
    for value in values:
        first, point, last = np.searchsorted(grid, [value - 0.005, value, value + 0.005]) + 1
        gathered, mass[first:last] = mass[first:last].sum(), 0
        mass[point] = gathered
    runs = dataclasses.replace(record.evaluations, y=record.evaluations.y.round(2))
    result, y = Result(dataclasses.replace(record, evaluations=runs)), np.linspace(-2, 2, 41)
    assert result.atoms == []
    np.testing.assert_allclose(result.pdf(y), LAW.pdf(y), rtol=0.1)

    # A step that outweighs its neighbours is an atom, unless that may be the samples' luck.
    mass[point] *= 10
    for scatter, atoms in ((0.01, [values[-1]]), (0.5, [])):
        sampling = np.array([mass, mass])
        sampling[:, point] *= 1 - scatter, 1 + scatter
        law = dataclasses.replace(record.distribution, sampling=sampling)
        result = Result(dataclasses.replace(record, evaluations=runs, distribution=law))
        assert [atom["value"] for atom in result.atoms] == atoms


def test_a_result_saves_and_plots_itself(tmp_path):
    result = Result(sum_of_two())
    result.plot(tmp_path / "f.png", panels="pdf,causes", causes=3)
    assert imread(tmp_path / "f.png").std() > 0.05
    result.save(tmp_path / "a.h5")
    assert load(tmp_path / "a.h5").sf(3) == result.sf(3)
    with pytest.raises(InputError, match="exists"):
        result.save(tmp_path / "a.h5")


def test_progress_is_one_bar_on_a_terminal():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    with open(terminal, "w", encoding="utf-8") as stream, open(screen, "rb") as reader:
        with closing(Reporter(stream)) as reporter:
            for step in STEPS:
                reporter(step)
        print(file=stream, flush=True)
        shown = reader.readline().decode()
    assert "iteration 1" in shown and "█" * 10 in shown.split("\r")[-2]
