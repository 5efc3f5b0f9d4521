"""Settings shared by all tests."""

import pytest

from hpcmmc.parallel import World


@pytest.fixture
def world():
    with World.open() as opened:
        yield opened


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Choose tests by their `mpi` mark, where pytest-mpi would skip them.

    A serial run leaves the marked tests to `launch.pytest_on`, which runs them under mpiexec. There
    a test that asks for more ranks than it gets is left to a larger launch.
    """
    ranks = 0
    if config.getoption("--only-mpi") or config.getoption("--with-mpi"):
        from mpi4py import MPI

        ranks = MPI.COMM_WORLD.size

    def chosen(item):
        mark = item.get_closest_marker("mpi")
        return (
            mark.kwargs.get("min_size", 1) <= ranks if mark else not config.getoption("--only-mpi")
        )

    config.hook.pytest_deselected(items=[item for item in items if not chosen(item)])
    items[:] = filter(chosen, items)
