"""Result: what `hpcmmc.run` returns and `hpcmmc.load` reads."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from hpcmmc.errors import InputError
from hpcmmc.record import Record
from hpcmmc.report.changes import Change, design_given
from hpcmmc.report.findings import Findings
from hpcmmc.report.runs import Runs
from hpcmmc.report.source import Source
from hpcmmc.report.summary import summarise
from hpcmmc.report.text import as_text
from hpcmmc.report.what_if import changes_of
from hpcmmc.store.result import read_record, write_record


def load(path: str | os.PathLike[str]) -> Result:
    """Open the result of a finished, stopped or running study. No code in the file is run."""
    return Result(read_record(path), path=Path(path))


class Result(Findings):
    """The distribution of y, as a study found it. `run` and `load` return one.

    The methods are spelled as in `scipy.stats`, and give plain numbers or arrays. The same methods
    of `with_error` give each answer with its interval. None of them runs the model. A question that
    the study does not cover raises `OutOfRange`.

    `print(result)` gives the text report. With several outputs a result is the first one's, and
    `result[name]` is any one's. Its figures are NaN until the study has a first estimate.

    Attributes:
        status: "converged", "schedule", "budget" or "stopped".
        reason: Why the study ended, in more detail.
        warnings: A list of texts. Read them.
        name: The output's name, if it has one.
        names: The inputs' names, in the order of the columns of x.
        response_names: The names of the model's responses.
        edges: The edges of the bins. Each bin is [a, b), and the last is closed.
        probability: The probability of each bin.
        interval: A row for each bin, with the two ends of its 95% interval.
        standard_error: That of each bin, absolute.
        sampling_error: Its part from the chains.
        surrogate_error: Its part from what the runs leave unknown of the model.
        not_reached: The indices of the bins that no sample got to.
        below: The probability below the bins. It has `below_error` and `below_interval`.
        above: The probability above the bins. It has `above_error` and `above_interval`.
        failure_probability: That of a failed run. It has `failure_error` and `failure_interval`.
        design: With a `target`, the design that meets it, as an `Estimate`. It is NaN if the curve
            crosses the target never, or several times.
        designs: The span of each design input, by name.
        observations: The study's observations, as tables.
        log_evidence: With observations, the logarithm of the evidence, as an `Estimate`.
        agreement: Roughly the chance of observations that fit the model as badly as these do.
            Below 1e-4 there is a warning. If the posterior is less than 1e-65 of the prior, the
            answers are for the 1e-6 of the prior that comes nearest, and there is no evidence.
        measured_inputs: The inputs whose laws come from data.
        joint: The probability that two outputs pass their thresholds in the same run, each on its
            rarer side, for up to 64 pairs. Each has `outputs`, `thresholds`, `sides`,
            `probability`, `error` and `interval`. The error is 3 to 10% at best, whatever the
            precision. If the probability is 0, the error is the most that it may be.
        guarantee: With 95% confidence, no behaviour of the model that all runs missed is likelier
            than this. It is 1 if the runs say nothing, and is left out of a what-if.
        explained: The share of y's spread that the surrogate explains, as the variance of F(y).
        noise: The standard deviation of y's noise at its median, if the fit finds any. Detail that
            is finer than the runs can follow counts as noise. All answers include it.
        idle_inputs: The inputs that the surrogate finds never to move y, once an audit has tried
            them far out. An effect of under 1% of a normal y's deviation counts as none. A rough
            y may hide an idle input. A field's modes are named only if all of them are idle.
        runs_needed: If the budget ended the study, about how many more runs would reach the
            precision. The default method gives it only if twice the runs would do.
        narrowing: Otherwise, the factor by which twice the runs would shrink the widest interval.
        unused: Those of "responses", "gradient" and "cheap_model" that the answer does without.
        lost_variance: For each random field, the share of its variance that its modes leave out.
        true_evaluations: The number of model runs that this study made.
        failed_evaluations: How many of them failed.
        earlier_evaluations: The number of runs that it took from `earlier`.
        cheap_evaluations: The number of runs of the cheap model.
        cheap_cost: Their cost, in runs of the model.
        cheap_used: Whether the answer rests on them.
        waves: The number of waves of runs.
        steps: The number of steps of all chains.
        seconds: The wall time of each phase, as a mean over the ranks.
        idle_seconds: The part of it spent waiting for the other runs of a wave.
        record: All that the result file holds.
    """

    def __init__(
        self,
        record: Record,
        whole: Record | None = None,
        path: Path | None = None,
        source: Source | None = None,
        changes: Sequence[Change] = (),
    ):
        self.whole = whole or record
        super().__init__(record, source or Source(self.whole, path), changes)

    def __getitem__(self, name: str | int) -> Result:
        return Result(self.whole.of(name), self.whole, source=self.source, changes=self.changes)

    def __iter__(self) -> Iterator[str]:
        """The outputs' names."""
        return (each.name for each in (self.whole, *self.whole.further) if each.name)

    @cached_property
    def outputs(self) -> dict[str, Result]:
        """The result of each output, by name."""
        return {name: self[name] for name in self}

    @cached_property
    def evaluations(self) -> Runs:
        """The table of true runs, with all their responses and each output's y."""
        others = (each for each in (self.whole, *self.whole.further) if each.name != self.name)
        return Runs(self.record, list(others))

    def what_if(self, /, *changes: Any, **laws: Any) -> Result:
        """The result under another law of the inputs, from the surrogate.

        A change is a text as for `--what-if`, such as "inputs.load.std=300", or a dict of such keys
        and their values. It may change `inputs` or `correlation`. An input can also be named:
        `load=stats.gumbel_r(2000, 300)`, `load={"std": 300}`, or `load=2000` to hold it there.

        `mean`, `std` and `cov` can be set for any continuous law but a histogram. If the study gave
        `cov`, the std follows a new mean, unless the result file has no `origin`.

        Raises:
            OutOfRange: The runs cannot answer for the new law. The message ends with the command
                for a new study that starts from them. That happens in these cases:

                - The new law's typical inputs lie over 3 standard deviations beyond all runs.
                - It makes a value likelier that no run or sample has had, such as a rare text.
                - It takes values that the old law never did, as a wider uniform law does.
                - The change is to a constant or a field, which are part of the model.
                - The old law is not in the file, since it is a log-density or your own code.
        """
        return self.under(changes_of(self.record, [*changes, laws]))

    def given(self, /, *texts: Any, **values: float) -> Result:
        """The whole result at one design, such as `given(width=260)`."""
        return self.under(design_given(self.record, [*texts, values]))

    def under(self, changes: Sequence[Change]) -> Result:
        return self._of(self.source, [*self.changes, *changes]) if changes else self

    def plot(
        self,
        path: str | os.PathLike[str],
        panels: Sequence[str] | None = None,
        causes: float | None = None,
        side: str | None = None,
    ) -> None:
        """Draw the figure of `hpcmmc plot`. No display is needed.

        Args:
            path: A .png, .pdf, .svg or .jpg file. One that exists is replaced.
            panels: Some of those below. By default, all but "sobol" that have anything to show.
            causes: The y beyond which a tail is drawn. The default is the first threshold, or else
                the quantile of the study's `tail`, or else that of 1e-3.
            side: "above" or "below". The default is the rarer side.

        ===========  ==============================================================================
        Panel        Shows
        ===========  ==============================================================================
        curve        each threshold's probability against the one design input, and the target
        pdf          the density with its 95% band, atoms as stems, and thresholds as dotted lines
        exceedance   P(Y > y) and P(Y ≤ y), with their bands
        histograms   the chains' visits in each iteration, which flatten as the weights settle
        audit        predicted against true y, for runs that were predicted before they were made
        causes       the inputs, ranked by their part in the tail
        inputs       the two leading inputs, in the tail and as usual
        derivatives  how the tail's probability changes with each input's mean and std
        field        the typical form in the tail of the leading random field; in a body, a slice
        governing    the responses that are y in the tail
        joint        the runs in the plane of two outputs, and the corner beyond both thresholds
        sobol        Sobol' indices
        data         a probability plot of each input's data, with its predictive and fitted laws
        posterior    the inputs that the observations move most, beside their prior
        ===========  ==============================================================================
        """
        from hpcmmc.report.figure import save_shown
        from hpcmmc.report.panels import Shown

        names = panels.split(",") if isinstance(panels, str) else panels
        shown = Shown(
            self, "what if" if self.record.what_if else "result", "C0", causes, side, self.whole
        )
        for warning in save_shown([shown], Path(path), names):
            warnings.warn(warning, RuntimeWarning, stacklevel=2)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new result file with all outputs, for `load`, the command line and `earlier`."""
        if os.path.lexists(path):
            raise InputError(f"{path} exists: remove it, or choose another name")
        if self.record.what_if:
            raise InputError(
                "a what-if or a given design is not saved: save the result that it was asked of"
            )
        write_record(path, self.whole)
        self.source.path = self.source.path or Path(path).absolute()

    def __repr__(self) -> str:
        return (
            f"<hpcmmc.Result: {self.status}, {len(self.probability)} bins, "
            f"{self.true_evaluations:,} true evaluations>"
        )

    def __str__(self) -> str:
        """The text of `hpcmmc report`."""
        return as_text(summarise(self))
