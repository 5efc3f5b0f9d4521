"""A field's points from tables as people save them."""

import pages
import pytest

from hpcmmc.errors import InputError
from hpcmmc.fields.mesh import read_mesh
from hpcmmc.reading.keys import Table

POINTS = [[0, 0], [0.5, 0], [0.5, 0.25]]
BARE = "0,0\n0.5,0\n0.5,0.25\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "p.csv").write_text(text, encoding="utf-8")
        return read_mesh(Table("k", {"points": "p.csv"}, ("points", "at")), tmp_path).nodes.tolist()

    return read


SAVED = {
    "the manual's": pages.files("reference/tables.md")["points.csv"],
    "bare": BARE,
    "pandas": ",x,y\n0,0,0\n1,0.5,0\n2,0.5,0.25\n",
    "y first": "Y,X\n0,0\n0,0.5\n0.25,0.5\n",
    "numpy, y first": "# y x\n0 0\n0 0.5\n0.25 0.5\n",
    "a semicolon in a comment": "# the plate; x and y in m\n" + BARE,
    "remarks": "  0    0  # a corner; fixed\n  0.5  0\n  0.5  0.25\n",
    "title": "Plate 3, second mesh\n\nx,y\n" + BARE,
    "title alone": "Plate\n" + BARE,
    "units": "x,y\nm,m\n" + BARE,
    "sep": "sep=;\nx;y\n" + BARE.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": BARE.replace(",", "\t").replace(".", ","),
    "text": "x,part,y\n0,left edge,0\n0.5,web,0\n0.5,web,0.25\n",
    "values": "x,y,z,T\n0,0,0,20\n0.5,0,0,21\n0.5,0.25,0,22\n",
}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_every_way_to_save_gives_the_same_points(read, saved):
    assert read(saved) == POINTS


@pytest.mark.parametrize("saved", ["1.250\n2.500\n", "x\n1,25\n2,5\n", "id x\n7 1.25\n3 2.5\n"])
def test_points_on_a_line(read, saved):
    assert read(saved) == [[1.25], [2.5]]


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ("7,0.5,0\n3,0.5,1\n", "first column may only number the points"),
        ("node,east,north\n1,0,0\n1,0.5,0\n", "names no axis"),
        ("x,y,depth\n0,0,1\n1,0,2\n", "depth may be a coordinate"),
        ("0,5 2,5\n0,5 3,5\n", "line 1: column 2 is '5 2'"),
        ("id x y\n1 0 0 5\n2 1 0 5\n", "line 2 has 4 cells for 3 columns"),
        ("x,y\n0,0\nnan,nan\n1,1\n", "line 3: x is 'nan'"),
        ("0.5\nfour\n1\n", "line 2: column 1 is 'four'"),
        ("name,x,y\nA,0,1\nB,1,1\nTotal,1,2\n", "line 4 may hold statistics"),
    ],
)
def test_a_doubtful_table_is_refused(read, saved, message):
    with pytest.raises(InputError, match=message):
        read(saved)
