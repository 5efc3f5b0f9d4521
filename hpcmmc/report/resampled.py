"""The record of a study under another law of the inputs, from chains on the study's fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from hpcmmc.laws.inputs import Inputs
from hpcmmc.planner.again import Question, Sampled
from hpcmmc.planner.joint import joint_probabilities
from hpcmmc.record import OF_EVIDENCE, Record, Samples
from hpcmmc.report.estimate import OutOfRange
from hpcmmc.report.source import Source
from hpcmmc.study.settings import Settings
from hpcmmc.support.threads import one_blas_thread
from hpcmmc.surrogate.move import Move
from hpcmmc.tuning import TUNING

OF_THE_OLD_LAW = ("guarantee", "runs_needed", "narrowing", *OF_EVIDENCE)
FURTHEST = 3.0  # deviations that a law's bulk may lie beyond all runs: intervals then say nothing
DEEPEST = 1e-9  # of each tail that is sampled, where a study had thresholds alone


def resampled(source: Source, names: Sequence[str | None], new: Inputs) -> Record:
    """Of the outputs with these `names`."""
    with one_blas_thread():
        records, sampled = zip(*(_of_output(source, name, new) for name in names), strict=True)
        outputs = {str(name): (s.state, s.fit) for name, s in zip(names, sampled, strict=True)}
        joint = joint_probabilities(outputs, sampled[0].context, source.whole.on_failure)
    return replace(records[0], further=records[1:], joint=joint)


def _of_output(source: Source, name: str | None, new: Inputs) -> tuple[Record, Sampled]:
    old, _ = source.law
    record = source.record(name)
    learner, stored = source.restored(name)
    fit = learner.fit(stored)
    move = Move.of(old, new)
    bulk = np.random.default_rng(0).standard_normal((TUNING.rough_draws, old.dimension))
    if (beyond := np.median(fit.under(move).beyond(bulk))) > FURTHEST:
        raise OutOfRange(
            f"the change is too large: it takes the inputs {beyond:.2g} standard deviations "
            "beyond all the runs"
        )
    output = learner.context.study.output
    if output.only_thresholds:
        output = replace(output, tail=DEEPEST, side="both")
    if not record.designs:  # then its bins can be set beside the study's
        output = replace(output, edges=record.edges)
    assert record.distribution
    unseen = float(
        ndtr(-stored.trust.reach) if record.designs else record.distribution.unseen.min()
    )
    sampled = Question(fit, unseen, move, output, Settings.precision, seed=0)()
    state = sampled.state
    z = state.sample.z[:, : old.dimension].copy()
    governing = learner.governing(replace(stored, sample=replace(state.sample, z=move(z))))
    z = z[:, np.isin(old.random_names, new.random_names)]
    law, kept = state.outcome.distribution, state.outcome.input_samples
    assert law and kept
    samples = Samples(new.to_physical(z), new.scores(z), kept.y, kept.weight, kept.group, governing)
    found = replace(
        record,
        study=record.study | new.describe(),
        random_names=new.random_names,
        edges=law.on_grid(state.events.reported.edges),
        distribution=law,
        samples=samples,
        history=state.sampling.history,
        warnings=tuple(dict.fromkeys(record.warnings + state.outcome.warnings)),
        diagnostics={k: v for k, v in record.diagnostics.items() if k not in OF_THE_OLD_LAW}
        | state.outcome.diagnostics,
        curve=None,
        joint=(),
        checkpoint={},
    )
    return found, sampled
