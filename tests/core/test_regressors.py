"""What every kind of surrogate must do, and that no other code asks which kind it has."""

import ast
import inspect
import json
import pickle
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from launch import launch
from llvmlite.binding import get_host_cpu_features

import hpcmmc
from hpcmmc.state.state import Learning
from hpcmmc.store.checkpoint import fit
from hpcmmc.surrogate.cheap import Cheap
from hpcmmc.surrogate.kinds.constant import Constant
from hpcmmc.surrogate.kinds.corrected import Corrected, fit_corrected
from hpcmmc.surrogate.kinds.envelope import Envelope, fit_envelope
from hpcmmc.surrogate.kinds.extreme.regressor import Extreme
from hpcmmc.surrogate.kinds.extreme.search import search_extreme
from hpcmmc.surrogate.kinds.gradient.hermite import Hermite
from hpcmmc.surrogate.kinds.gradient.tangents import Tangents, search_tangents
from hpcmmc.surrogate.kinds.index.regressor import SingleIndex, fit_index
from hpcmmc.surrogate.kinds.max_min.regressor import MaxMin, fit_max_min
from hpcmmc.surrogate.kinds.patches import Patches, in_patches
from hpcmmc.surrogate.kinds.piecewise import Piecewise, split
from hpcmmc.surrogate.kinds.robust import Robust, fit_robust
from hpcmmc.surrogate.kinds.smooth import Smooth
from hpcmmc.surrogate.kriging.kernel import Kernel, tune
from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.partition import Partition
from hpcmmc.surrogate.regressor import Basis, Observations, Regressor, draws
from hpcmmc.surrogate.responses import Responses
from hpcmmc.surrogate.space import Space
from hpcmmc.surrogate.stored import CLASSES
from hpcmmc.surrogate.transforms import Warp

SPACE = Space.of(3, None, lambda scores: scores)
Z, FRESH = np.split(np.random.default_rng(0).normal(size=(400, 3)), [100])
RIPPLE = 0.01  # that no kind can learn, so that each has a real error to own up to


def wavy(z):
    return np.sin(z[:, 0]) + 0.5 * z[:, 1] + 0.1 * z[:, 2] ** 2


def slopes_of_wavy(z):
    return np.column_stack([np.cos(z[:, 0]), np.full(len(z), 0.5), 0.2 * z[:, 2]])


def kinked(z):
    return z[:, :2].max(axis=1)


def jumping(z):
    return 0.5 * z[:, 1] + 2 * (z[:, 0] > 0)


def limited(z):
    return np.minimum(z[:, 0] + 0.3 * z[:, 1] * z[:, 2], 0.5) + 0.1 * z[:, 1]


def glitching(z):
    return wavy(z) + np.isin(z[:, 0], Z[:4, 0]) * np.sign(z[:, 1])


def rippled(function, z):
    return function(z) + RIPPLE * np.sin(1000 * z.sum(axis=1))


def runs_of(function):
    return Observations(Z, rippled(function, Z), np.zeros(len(Z), np.int64))


def kernel_of(function):
    return tune(Kernel.start(3), [runs_of(function).exact], 40)[0]


def as_it_is(regressor):
    return Surrogate(False, Warp("same", 0.0, 1.0), regressor)


def smooth(function):
    return as_it_is(Smooth.fit(kernel_of(function), runs_of(function)))


def corrected(function):
    def coarse(z):
        return 0.8 * function(z) + 0.1 * z[:, 0]

    cheap = Cheap(smooth(coarse), Z, coarse(Z), coarse(Z), None, 1.0)
    return fit_corrected(cheap, SPACE, Partition(), Z, rippled(function, Z), None)


def extreme(function):
    y = rippled(function, Z)
    responses = Responses(Z, y, Z[:, :2] + (y - function(Z))[:, None], "max")
    return search_extreme(responses, SPACE, Partition())


GOVERNING = Z[:, :2].argmax(axis=1)
EXAMPLES = {
    Constant: (lambda z: np.full(len(z), 2.0), lambda f: as_it_is(Constant(2.0))),
    Smooth: (wavy, smooth),
    Patches: (wavy, lambda f: as_it_is(in_patches(kernel_of(f), runs_of(f), 2))),
    Envelope: (kinked, lambda f: as_it_is(fit_envelope(runs_of(f), 1, GOVERNING, Kernel.start(3)))),
    MaxMin: (kinked, lambda f: as_it_is(fit_max_min(runs_of(f), 1, (3, 2), generator()))),
    Piecewise: (jumping, lambda f: as_it_is(split(runs_of(f), Z[:, 0] > 0, generator()))),
    SingleIndex: (limited, lambda f: as_it_is(fit_index(runs_of(f), np.eye(3)[0]))),
    Robust: (glitching, lambda f: as_it_is(fit_robust(runs_of(f), glitching(Z) != wavy(Z)))),
    Extreme: (kinked, extreme),
    Hermite: (wavy, lambda f: as_it_is(Hermite.fit(Z, rippled(f, Z), slopes_of_wavy(Z)))),
    Tangents: (
        kinked,
        lambda f: search_tangents(SPACE, Partition(), Z, rippled(f, Z), np.eye(3)[GOVERNING]),
    ),
    Corrected: (wavy, corrected),
}


def generator():
    return np.random.default_rng(1)


class Example(NamedTuple):
    regressor: Regressor
    learned: Observations
    fresh: Observations
    surrogate: Surrogate


@cache
def example_of(kind):
    function, build = EXAMPLES[kind]
    surrogate = build(function)
    assert type(surrogate.regressor) is kind
    true = (
        function if surrogate.regressor.basis is Basis.NOTHING else lambda z: rippled(function, z)
    )
    learned, fresh = (surrogate.runs(SPACE, z, true(z)) for z in (Z, FRESH))
    return Example(surrogate.regressor, learned, fresh, surrogate)


@pytest.fixture(params=EXAMPLES, ids=lambda kind: kind.__name__)
def example(request):
    return example_of(request.param)


def typical_miss(mean, runs):
    return np.median(np.abs(mean - runs.t))


def test_every_kind_has_an_example():
    kinds = {kind for kind in CLASSES.values() if Regressor in kind.__mro__}
    assert {kind for kind in kinds if not inspect.isabstract(kind)} == set(EXAMPLES)


def test_it_predicts_fresh_runs(example):
    fresh = example.fresh
    assert typical_miss(example.regressor.mean(fresh.u), fresh) <= 0.05 * fresh.t.std()


def test_a_points_value_does_not_depend_on_its_batch(example):
    u = example.fresh.u
    apart = [example.regressor.mean(part) for part in np.split(u, [1, 8, 111])]
    np.testing.assert_array_equal(np.concatenate(apart), example.regressor.mean(u))


@pytest.mark.skipif(not get_host_cpu_features().get("avx2"), reason="they would not run")
def test_nor_does_it_with_the_kernels_for_avx2():
    """In single precision they sum the rows of a wide block in two orders."""
    code = """
import numpy as np
from hpcmmc.surrogate.batches import BLOCK, times
rng = np.random.default_rng(0)
for inner, columns in (5, 13), (12, 300), (130, 81):
    block = np.tile(rng.standard_normal(inner), (BLOCK, 1))
    assert not np.ptp(times(block, rng.standard_normal((inner, columns), "f")), axis=0).any()
"""
    done = launch(None, "-c", code, env={"OPENBLAS_CORETYPE": "Haswell"})
    assert done.returncode == 0, done.stderr


def test_left_out_runs_miss_as_fresh_ones_do_and_by_about_their_deviation(example):
    regressor, learned, fresh, _ = example
    left_out = regressor.held_out(learned.u)[0]
    mean, std = regressor.held_out(fresh.u)
    np.testing.assert_allclose(mean, regressor.mean(fresh.u), atol=1e-4)
    miss = typical_miss(mean, fresh)
    assert miss / 2 <= typical_miss(left_out, learned) <= 2 * miss
    assert miss / 3 <= np.median(std) <= 6 * miss


def test_its_draws_scatter_about_its_mean_by_its_deviation(example):
    u = example.fresh.u
    mean, std = example.regressor.held_out(u)
    drawn = draws(example.regressor, u, generator(), 100)
    assert drawn.shape == (200, len(u))
    assert np.median(np.abs(drawn.mean(axis=0) - mean)) <= 0.5 * np.median(std)
    assert np.median(std) / 2 <= np.median(drawn.std(axis=0)) <= 2 * np.median(std)


def test_it_learns_further_runs_if_it_rests_on_y_alone(example):
    regressor, learned, fresh, _ = example
    more, others = fresh.take(np.arange(50)), fresh.take(np.arange(50, len(fresh.t)))
    columns = (
        np.concatenate([getattr(runs, name) for runs in (learned, more)]) for name in vars(more)
    )
    updated = regressor.update(Observations(*columns), generator())
    assert (updated is not None) == (regressor.basis is Basis.VALUES)
    if updated is not None:
        assert typical_miss(updated.mean(others.u), others) <= 0.05 * fresh.t.std()
        assert not np.allclose(updated.mean(more.u), regressor.mean(more.u), rtol=0, atol=1e-6)


def test_it_is_the_same_after_a_checkpoint_and_on_another_rank(example):
    entries = fit.entries_of(Learning(surrogate=example.surrogate))
    entries["fit/outline"] = json.loads(json.dumps(entries["fit/outline"], default=np.generic.item))
    restored = fit.restored(Learning(), entries)
    u = example.fresh.u
    for copy in (restored.surrogate.regressor, pickle.loads(pickle.dumps(example.regressor))):
        assert type(copy) is type(example.regressor)
        np.testing.assert_allclose(copy.held_out(u), example.regressor.held_out(u), atol=1e-9)


def test_its_pieces_make_up_the_whole(example):
    regressor, learned, fresh, _ = example
    *bounded, (last, none) = regressor.pieces
    whole = last.mean(fresh.u)
    for piece, classifier in reversed(bounded):
        whole = np.where(classifier.mean(fresh.u) > 0, piece.mean(fresh.u), whole)
    assert none is None
    np.testing.assert_allclose(whole, regressor.mean(fresh.u))
    places = np.broadcast_to(regressor.piece_of_runs, len(learned.t))
    assert set(places) == set(range(len(regressor.pieces)))
    assert 0 <= regressor.white_share(1.0) <= 1


def test_only_a_kinds_own_files_ask_for_it():
    package = Path(hpcmmc.__file__).parent
    homes = {
        name: Path(inspect.getfile(kind))
        for name, kind in CLASSES.items()
        if Regressor in kind.__mro__ or name == "GaussianProcess"
    }
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            is_call = isinstance(node, ast.Call) and ast.unparse(node.func).startswith("is")
            if is_call or isinstance(node, ast.Compare | ast.MatchClass):
                asked = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
                for home in map(homes.get, asked & homes.keys()):
                    in_its_folder = path.parent == home.parent and home.parent.name != "kinds"
                    assert path == home or in_its_folder, f"{path}:{node.lineno}"
