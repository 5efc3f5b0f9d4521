"""Choose by evidence between one smooth function, several modes and a jump, and update it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpcmmc.surrogate import envelope, planes
from hpcmmc.surrogate.envelope import Envelope
from hpcmmc.surrogate.gate import Constant, Gate, classify
from hpcmmc.surrogate.kernel import Kernel, refine, tune
from hpcmmc.surrogate.patches import Patches, condition
from hpcmmc.surrogate.process import Known, Node, Process

SEARCH_RUNS = 400  # kernels are tuned on at most this many
_SETTLED = -20.0  # a kernel whose Matérn part and noise are below this has an exact trend


def is_exact(node: Node) -> bool:
    """Whether polynomials explain every run, so that no search can do better."""
    parts = node.modes if isinstance(node, Envelope) else (node,)
    return all(
        isinstance(part, Process) and part.kernel.log_variances[3:].max() < _SETTLED
        for part in parts
    )


def rivals(runs: Known, plain: Process, rng: np.random.Generator, jumps: bool) -> list[Node]:
    """Structures that might explain the runs better than `plain` does."""
    u, t = runs.exact
    if is_exact(plain) or len(t) < u.shape[1] + 5:
        return []
    start, exact = Kernel.start(u.shape[1]), runs.side == 0
    found: list[Node] = []
    for sign in (1, -1):
        guesses = envelope.with_new_mode(runs, sign, np.zeros(len(exact), np.int64), plain.kernel)
        if (owner := planes.guess_modes(u, sign * t, rng)) is not None:
            nearest = [np.argmin(((u - point) ** 2).sum(axis=1)) for point in runs.u]
            guesses = [owner[nearest], *guesses[:1]]
        found += [envelope.fit_envelope(runs, sign, guess, start, plain.score) for guess in guesses]
    if jumps and exact.all():
        found += [split(runs, labels, rng) for labels in planes.guess_jumps(u, t)]
    return found


def split(runs: Known, labels: np.ndarray, rng: np.random.Generator) -> Gate:
    """A jump between the runs with and without a label."""
    sides = runs.take(labels), runs.take(~labels)
    kernel = tune(Kernel.start(runs.u.shape[1]), [s.thinned(SEARCH_RUNS).exact for s in sides], 40)[
        0
    ]
    inside, outside = (_side(side, kernel, rng) for side in sides)
    return Gate(classify(runs.u, labels), inside, outside, labels)


def _side(runs: Known, kernel: Kernel, rng: np.random.Generator) -> Node:
    if len(runs.t) < 3 * runs.u.shape[1] + 8:
        return condition(kernel, runs)
    return search(runs, kernel, rng)


def search(runs: Known, kernel: Kernel, rng: np.random.Generator) -> Node:
    """The best structure with no jump for all of `runs`, starting from `kernel`."""
    some = runs.thinned(SEARCH_RUNS)
    plain = Process.fit(refine(kernel, [some.exact], 30)[0], some)
    best = max([plain, *rivals(some, plain, rng, jumps=False)], key=lambda node: node.score)
    return best if some is runs else spread(best, runs, rng)


def improve(node: Node, runs: Known, rng: np.random.Generator) -> Node:
    """Spend more effort on a structure that is, or was, the best for these runs."""
    if isinstance(node, Process):
        return Process.fit(refine(node.kernel, [runs.thinned(SEARCH_RUNS).exact], 40)[0], runs)
    if not isinstance(node, Envelope):
        return node
    best = node
    for _ in range(4):
        guesses = [best.owner, *envelope.with_new_mode(runs, best.sign, best.owner, best.shared)]
        guesses += envelope.with_fewer_modes(best, runs)
        trials = [
            envelope.fit_envelope(runs, best.sign, guess, best.shared, best.score)
            for guess in guesses
        ]
        before, best = best, max([best, *trials], key=lambda trial: trial.score)
        if len(best.modes) == len(before.modes):
            break
    return envelope.polish(best, runs)


def spread(node: Node, runs: Known, rng: np.random.Generator) -> Node:
    """A structure that was chosen on some of the runs, conditioned on all of them."""
    if isinstance(node, Envelope):
        owner = replace(node, owner=node.owner[:0]).owners(runs)
        return envelope.assemble(
            runs, node.sign, owner, node.shared, [m.kernel for m in node.modes]
        )
    if isinstance(node, Gate):
        return split(runs, _labels(replace(node, labels=node.labels[:0]), runs), rng)
    assert isinstance(node, Process | Patches)
    return condition(node.kernel, runs)


def update(node: Node, runs: Known, rng: np.random.Generator) -> Node:
    """The same structure, having learned the runs that were added at the end of `runs`."""
    if isinstance(node, Envelope):
        owner = node.owners(runs)
        kernels = [mode.kernel for mode in node.modes]
        kept = envelope.assemble(runs, node.sign, owner, node.shared, kernels)
        tuned = envelope.fit_envelope(runs, node.sign, owner, node.shared)
        return max(kept, tuned, key=lambda trial: trial.score)
    if isinstance(node, Gate):
        labels = _labels(node, runs)
        inside = update(node.inside, runs.take(labels), rng)
        outside = update(node.outside, runs.take(~labels), rng)
        return Gate(classify(runs.u, labels), inside, outside, labels)
    if isinstance(node, Process):
        return condition(tune(node.kernel, [runs.thinned(SEARCH_RUNS).exact], 12)[0], runs)
    if isinstance(node, Patches):
        return condition(node.kernel, runs, node)
    return node


def _labels(gate: Gate, runs: Known) -> np.ndarray:
    """The gate's labels, run on over later runs: each goes to the side that it fits best."""
    new = runs.take(np.arange(len(gate.labels), len(runs.t)))
    if isinstance(gate.inside, Constant):
        return np.append(gate.labels, new.t == gate.inside.value)
    if len(new.t) == 0:
        return gate.labels
    rng, fits = np.random.default_rng(0), []
    for side in (gate.inside, gate.outside):
        width = side.draws(new.u, rng, 16, 2.0).std(axis=0) + 1e-9
        fits.append(-2.5 * np.log1p(((side.mean(new.u) - new.t) / width) ** 2 / 4) - np.log(width))
    chance = np.mean(gate.classifier.draws(new.u, rng, 16, 1.0) > 0, axis=0).clip(0.05, 0.95)
    return np.append(gate.labels, fits[0] + np.log(chance) > fits[1] + np.log1p(-chance))
