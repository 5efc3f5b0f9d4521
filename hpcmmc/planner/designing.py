"""The learner of a study with design inputs, whose thresholds are asked for at each design.

Its own chains take those inputs to be uniform. At each wave a survey finds where along their span
the surrogate errs most, and the runs go there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from hpcmmc.estimator.draws import Draws
from hpcmmc.planner.active import ActiveLearner
from hpcmmc.planner.again import Question
from hpcmmc.planner.stations import Station, Survey
from hpcmmc.record import DesignCurve
from hpcmmc.runs.table import RunTable
from hpcmmc.sampling.levels import build_levels, find_ends
from hpcmmc.sampling.weighted_sample import WeightedSample
from hpcmmc.state.context import Stream
from hpcmmc.state.learner import Errors
from hpcmmc.state.state import State
from hpcmmc.study.output import Output
from hpcmmc.surrogate.move import Move
from hpcmmc.tuning import TUNING


class DesignLearner(ActiveLearner):
    def ask(self, state: State, errors: Errors | None) -> tuple[State, RunTable]:
        if errors is None:
            return super().ask(state, None)
        precision = self.context.settings.precision
        rng = self.rng(state, Stream.STATIONS)
        survey = self._survey(state)
        stations = survey.placed([], False, rng)
        found, runs = super().ask(state, self._focused(survey, stations, errors))
        ends = not (runs or found.runs.waiting or found.yields_to(errors.others))
        if ends and len(survey.columns) == 1:  # so this is the curve that answers
            stations = survey.sampled(survey.placed(stations, True, rng), precision, rng)
            if max(survey.need(station, precision).max() for station in stations) > 1:
                found, runs = super().ask(state, self._focused(survey, stations, errors))
        return found.with_outcome(curve=self._curve(survey, stations)), runs

    def rechecked(self, state: State, errors: np.ndarray) -> tuple[State, bool]:
        if self.context.study.output.only_thresholds:  # nobody asked for their mean over the span
            return state, False
        return super().rechecked(state, errors)

    def _survey(self, state: State) -> Survey:
        study = self.context.study
        output = study.output
        above = state.sample.cdf.logit(output.thresholds) >= 0
        above = above if output.side == "both" else np.full(len(above), output.side == "above")
        asked = Output(thresholds=output.thresholds)
        chains = TUNING.station_chains
        unseen = float(ndtr(-state.trust.reach))
        question = Question(self.fit(state), unseen, Move(), asked, None, 0, chains)
        return Survey(question, self.space.designs, above, study.model.on_failure, output.target)

    def _curve(self, survey: Survey, stations: list[Station]) -> DesignCurve:
        stations = sorted(stations, key=lambda station: station.place.tolist())
        low, high = np.transpose([*self.inputs.designs.values()])
        places = np.array([station.place for station in stations])
        figures = np.stack([station.figures for station in stations], axis=1)
        return DesignCurve(low * (1 - places) + high * places, survey.above.astype(int), *figures)

    def _focused(self, survey: Survey, stations: list[Station], errors: Errors) -> Errors:
        """With the stations' errors as its focus, unless those of the bins are larger."""
        precision = self.context.settings.precision
        needs = np.array([survey.need(station, precision) for station in stations])
        threshold = int(needs.max(axis=0).argmax())
        reached = [p for station in stations if (p := station.probability.min()) > 0]
        rarest = survey.target or max(min(reached, default=1.0), TUNING.curve_depth)
        errors = errors._replace(rarest=rarest)
        bins = 0 if self.context.study.output.only_thresholds else errors.relative.max()
        if needs.max() * precision <= bins:
            return errors
        event = threshold + len(survey.above) * survey.above[threshold]
        relative = needs[:, threshold] * precision
        own = tuple(station.errors._replace(rarest=rarest) for station in stations)
        shares = np.minimum(relative, TUNING.hopeless_error)
        return errors._replace(focus=_joined(own, relative, event), stations=(own, shares))


def _joined(stations: Sequence[Errors], relative: np.ndarray, event: int) -> Errors:
    """One sample of them all, in which each has a part of the event that goes with its error."""
    parts = np.minimum(relative, TUNING.hopeless_error) ** 2
    parts *= [station.masses[event] > 0 for station in stations]
    kept = np.flatnonzero(parts > parts.max() / TUNING.negligible_ratio**2)
    stations = [stations[k] for k in kept.tolist()]
    shares = parts[kept] / [station.masses[event] for station in stations]
    shares /= shares.sum()
    sample = WeightedSample.join(
        [
            replace(station.sample, weight=share * station.sample.weight)
            for station, share in zip(stations, shares, strict=True)
        ]
    )
    events = stations[0].events
    own = [station.draws for station in stations]
    s, std, spread = (np.hstack([getattr(d, name) for d in own]) for name in ("s", "std", "spread"))
    draws = Draws([], s, own[0].change, std, np.hstack([d.weight for d in own]), spread)
    masses = shares @ [station.masses for station in stations]
    errors = relative.max() * (np.arange(len(masses)) == event)
    levels = build_levels(sample, events, find_ends(sample, events))
    return Errors(sample, events, levels, masses, masses > 0, errors, draws)
