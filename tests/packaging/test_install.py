"""hpcmmc as a user installs it: in an environment of its own, away from the checkout."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest
import tutorial
from launch import finish, started

ROOT = Path(__file__).parents[2]
PIP_INSTALL = ("pip", "install", "--quiet", "--no-compile")
pytestmark = pytest.mark.long


def call(*command, cwd, status=0, env=None):
    with started(list(map(str, command)), cwd, env) as job:
        done = finish(job, timeout=600)
    assert done.returncode == status, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the sources as they are now, committed or not."""
    folder = tmp_path_factory.mktemp("repository")
    for name in ("setup.cfg", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    shutil.copytree(ROOT / "hpcmmc", folder / "hpcmmc")
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    call("git", "init", cwd=folder)
    call("git", "add", ".", cwd=folder)
    call("git", *identity, "commit", "--no-gpg-sign", "--no-verify", "-m", "Sources", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def user(tmp_path_factory, repository):
    """Runs a program of a new environment, which holds the wheel and only what it asks for."""
    home = tmp_path_factory.mktemp("user")
    programs = home / "venv" / "bin"
    env = {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": "",
        "PYTHONDONTWRITEBYTECODE": "",  # pip compiles nothing, so imports must keep what they do
        "NUMBA_CACHE_DIR": str(home / "compiled"),
    }

    def run(program, *arguments, cwd=home, status=0):
        return call(programs / program, *arguments, cwd=cwd, status=status, env=env)

    # `build` makes the wheel from the source archive, so it tests that too.
    call(sys.executable, "-m", "build", "--outdir", home, repository, cwd=home)
    call(sys.executable, "-m", "venv", programs.parent, cwd=home)
    (wheel,) = home.glob("*.whl")
    run(*PIP_INSTALL, f"{wheel}[mpich]")
    run.env = env
    return run


def test_from_a_wheel(user, tmp_path):
    tutorial.follow(tmp_path, user.env)
    user("hpcmmc", "init", "other", cwd=tmp_path)
    assert "gave y = " in user("hpcmmc", "check", "other/study.toml", "--call", cwd=tmp_path).stdout


def test_without_petsc_the_pde_says_how_to_get_it(user, tmp_path):
    study = ROOT / "drivers" / "studies" / "poisson.toml"
    done = user("mpiexec", "-n", 2, "hpcmmc", "run", study, "-o", "out.h5", cwd=tmp_path, status=2)
    assert done.stderr.count("pip install petsc petsc4py") == 1
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "out.h5").exists()


def test_the_exact_answers_are_installed_and_need_no_petsc(user):
    code = "from hpcmmc.problems import PROBLEMS; print(PROBLEMS['poisson'].probability())"
    assert float(user("python", "-c", code).stdout) == pytest.approx(1.157e-4, rel=1e-3)


def installed_files(user):
    code = "import hpcmmc; print(*hpcmmc.__path__)"
    package = Path(user("python", "-c", code).stdout.strip())
    files = (path for path in package.rglob("*.*") if path.suffix != ".pyc")
    return {path.relative_to(package): path.read_bytes() for path in files}


def test_a_git_url_installs_what_the_wheel_does(user, repository, tmp_path):
    from_wheel = installed_files(user)
    user("pip", "uninstall", "--yes", "hpcmmc")
    page = (ROOT / "docs/install.md").read_text()
    (requirement,) = re.findall(r'pip install "(.*git\+URL.*)"', page)
    url = f"file://localhost{repository}"  # pip 23 needs the host
    user(*PIP_INSTALL, requirement.replace("URL", url))
    assert installed_files(user) == from_wheel != {}
    assert user("hpcmmc", "--version").stdout.startswith("hpcmmc ")
    tutorial.follow(tmp_path, user.env)
