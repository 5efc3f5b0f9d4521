"""Random fields: their covariance, their law, their meshes, and what is refused."""

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from hpcmmc.errors import InputError
from hpcmmc.fields.stored import arrays_of, field_of
from hpcmmc.report.paraview import write_vtk
from hpcmmc.study import build_study, check_resumable

ENTRY = {
    "distribution": "normal",
    "mean": 0,
    "std": 1,
    "covariance": "exponential",
    "length": 0.5,
    "points": {"cells": [6, 6]},
    "modes": 8,
}
MATERN = {"covariance": "matern"}
KINDS = {
    "exponential": ({}, lambda r: np.exp(-r)),
    "squared": ({"covariance": "squared-exponential"}, lambda r: np.exp(-r * r / 2)),
    "3/2": (MATERN | {"smoothness": 1.5}, lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
    "5/2": (
        MATERN | {"smoothness": 2.5},
        lambda r: (1 + 5**0.5 * r + 5 * r * r / 3) * np.exp(-(5**0.5) * r),
    ),
    "Whittle": (MATERN | {"smoothness": 1}, lambda r: (s := 2**0.5 * r + 1e-12) * special.k1(s)),
}


def study(folder=None, correlation=None, **keys):
    inputs = {
        "load": 2.0,
        "k": ENTRY | keys,
        "gap": {"distribution": "normal", "mean": 0, "std": 1},
    }
    tables = {"model": {"python": sum}, "inputs": inputs, "output": {"range": [0, 1]}}
    return build_study(tables | {"correlation": correlation}, folder)


def field(folder=None, **keys):
    return study(folder, **keys).inputs.field_inputs[0]


def covariance(found):
    """That of a Gaussian field, from its value for each mode alone."""
    modes = found(np.eye(found.modes + 2)[1:-1])
    return modes.T @ modes


def distances(points, lengths):
    return np.linalg.norm((points[:, None] - points) / lengths, axis=2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lengths", [[0.4], [0.9, 0.3], [0.5, 2, 0.7]], ids=len)
def test_the_covariance_is_the_one_asked_for(kind, lengths):
    keys, exact = KINDS[kind]
    points = np.random.default_rng(1).random((60, len(lengths)))
    made = field(points=points, length=lengths, modes=None, variance=0.9999, **keys)
    assert covariance(made.field) == pytest.approx(exact(distances(points, lengths)), abs=5e-3)
    assert 0 <= made.lost <= 1e-4


@pytest.mark.benchmark
def test_a_large_hollow_mesh_has_it_too_on_any_part():
    points = np.random.default_rng(1).standard_normal((21_000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    keys, exact = KINDS["5/2"]
    made = field(points=points, length=[1, 1, 0.6], modes=100, **keys)
    some, x = made.field.at(points[:200]), np.random.default_rng(2).standard_normal(102)
    assert made.field.lattice and made.lost < 0.01
    assert covariance(some) == pytest.approx(exact(distances(some.points, [1, 1, 0.6])), abs=0.02)
    assert made.field.at(points[100:300])(x)[:100] == pytest.approx(some(x)[100:], abs=1e-12)
    weights = np.cos(np.arange(200))
    assert some.pull_back(x, weights) @ x == pytest.approx(weights @ some(x))
    assert field_of("k", arrays_of(made.field), 102).at(some.points)(x) == pytest.approx(some(x))


def test_the_share_that_is_lost_is_that_of_the_eigenvalues():
    made = field()
    values = np.linalg.eigvalsh(np.exp(-distances(made.field.points, 0.5)))
    assert made.lost == pytest.approx(values[:-8].sum() / 49, abs=1e-3)
    assert field(modes=None, variance=1 - made.lost - 1e-6).field.modes == 8
    assert f"8 modes lose {made.lost:.2%}" in study().inputs.table()


def test_by_default_the_modes_lose_next_to_nothing():
    made = field(modes=None, covariance="squared_exponential")
    fewer = field(modes=made.field.modes - 1, covariance="squared_exponential")
    assert made.lost <= 1e-3 < fewer.lost


def test_a_field_too_rough_for_that_is_refused():
    with pytest.raises(InputError, match="too rough for its modes"):
        field(modes=None, length=0.01, points={"cells": [35, 35]})


@pytest.mark.parametrize("law", [{"mean": 3, "cov": 0.2}, {"mean": 3, "std": 0.6, "shift": 1}])
def test_a_lognormal_field_has_its_own_mean_and_deviation(law):
    found = field(**{"distribution": "lognormal", "std": None, "modes": 49} | law).field
    values = found(np.random.default_rng(1).standard_normal((40_000, 51)))
    assert (values.mean(), values.std()) == pytest.approx((3, 0.6), rel=0.01)


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(st.sampled_from(["normal", "lognormal"]), st.integers(0, 49), st.integers(0, 2**32))
def test_parts_of_a_gradient_are_pulled_back_to_the_whole(law, cut, seed):
    found, rng = field(distribution=law, mean=2).field, np.random.default_rng(seed)
    x, step, weights = rng.standard_normal(10), 1e-5 * rng.standard_normal(10), rng.random(49)
    parts = zip(np.split(found.points, [cut]), np.split(weights, [cut]), strict=True)
    gradient = sum(found.at(points).pull_back(x, own) for points, own in parts)
    assert gradient @ step == pytest.approx(weights @ (found(x + step) - found(x - step)) / 2)
    assert gradient[0] == gradient[-1] == 0


def test_stored_coefficients_keep_their_meaning():
    """On a square, whose modes would come in pairs that rounding could mix."""
    x, found = np.cos(np.arange(10.0)), field().field
    assert found(x)[[0, 10, 40]] == pytest.approx([0.9649015, 0.3728393, 0.0177099], abs=1e-6)
    assert field(length=0.5 * (1 + 1e-14)).field(x) == pytest.approx(found(x), abs=1e-6)
    assert field(points=found.points[::-1]).field(x) == pytest.approx(found(x)[::-1], abs=1e-6)


POINTS = np.array([[0, 0], [1.5, 0], [1.5, 1], [0, 1], [0.5, 0.25]])
TRIANGLES = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])


@pytest.mark.parametrize("name", ["a.vtu", "a.msh", "a.inp", "a.xdmf"])
@pytest.mark.parametrize("at", ["nodes", "cells"])
def test_a_mesh_comes_in_and_goes_out_with_its_cells(tmp_path, name, at):
    cells = [("line", TRIANGLES[:, :2]), ("triangle", TRIANGLES)]
    form = "gmsh22" if name == "a.msh" else None
    meshio.write(tmp_path / name, meshio.Mesh(np.pad(POINTS, [(0, 0), (0, 1)]), cells), form)
    found = field(tmp_path, points=name, at=at, length=[1, 2], modes=3).field
    assert found.points == pytest.approx(
        POINTS if at == "nodes" else POINTS[TRIANGLES].mean(axis=1)
    )
    write_vtk(tmp_path / "out.vtu", found.mesh, {"k": (values := found(np.ones(5)))})
    back = meshio.read(tmp_path / "out.vtu")
    assert np.array_equal(back.cells_dict["triangle"], TRIANGLES)
    assert (back.point_data["k"] if at == "nodes" else back.cell_data["k"][0]) == pytest.approx(
        values
    )


@pytest.mark.parametrize(
    ("heading", "separator", "mark", "encoding"),
    [
        ("", " ", ".", "ascii"),
        ('"x","y"\r\n', ",", ".", "utf-8-sig"),
        ("x;y\n", ";", ",", "utf-16"),
    ],
)
def test_points_come_from_a_table_however_it_was_saved(
    tmp_path, heading, separator, mark, encoding
):
    rows = (separator.join(str(v).replace(".", mark) for v in row) for row in POINTS.tolist())
    (tmp_path / "p.csv").write_bytes((heading + "\r\n".join(rows) + "\n\n").encode(encoding))
    assert np.array_equal(field(tmp_path, points="p.csv", modes=2).field.points, POINTS)


def test_a_box_has_cells_of_positive_volume():
    box = {"low": [1, 2, 3], "high": [2, 4, 6], "cells": [2, 1, 3]}
    mesh = field(points=box, at="cells", modes=2).field.mesh
    corners = mesh.nodes[mesh.blocks[0][1]]
    assert np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1]) == pytest.approx(1)
    assert mesh.points[[0, -1]].tolist() == [[1.25, 3, 3.5], [1.75, 3, 5.5]]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"distribution": "gumbel"}, 'distribution .* "lognormal"'),
        ({"covariance": None}, "needs covariance"),
        ({"covariance": "matern"}, "needs smoothness"),
        ({"smoothness": 2}, "smoothness goes with"),
        ({"length": [1, 2, 3]}, "each of the 2 axes"),
        ({"length": 0}, "length is 0"),
        ({"variance": 0.9}, "exactly one of modes, variance"),
        ({"modes": 50}, "at most 49"),
        ({"size": 3}, "give 'modes'"),
        ({"points": "absent.vtu"}, "no file"),
        ({"points": "text.vtu"}, "cannot read"),
        ({"points": "text.csv"}, "line 3: y is 'four'"),
        ({"points": [[0, 1, 2, 3], [1, 1, 1, 1]]}, "1 to 3 finite coordinates"),
        ({"points": [1, 1, 1]}, "all one point"),
        ({"points": [0, 1], "at": "cells"}, "has only points"),
        ({"points": {"cells": [2.5]}}, "whole number"),
        ({"points": {"cells": [2], "low": [1]}}, "must be below"),
        ({"correlation": {"between": ["k[0]", "gap"], "pearson": 0.5}}, "must be independent"),
    ],
    ids=str,
)
def test_a_bad_field_is_refused_by_its_key(tmp_path, keys, cause):
    for name in ("text.vtu", "text.csv"):
        (tmp_path / name).write_text("x y\n1 2\n3 four\n")
    with pytest.raises(InputError, match=cause):
        study(tmp_path, **keys)


@pytest.mark.parametrize("change", [{"length": 0.6}, {"points": {"cells": [6, 7]}}, {"std": 2}])
def test_another_field_cannot_be_resumed(change):
    with pytest.raises(InputError, match=f"fields.k.{next(iter(change))}"):
        check_resumable(study().describe(), study(**change))
