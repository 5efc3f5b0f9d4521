"""Finding, describing and starting PETSc, which the rest of hpcmmc does without."""

from __future__ import annotations

import importlib
import os
import re
from pathlib import Path
from typing import Any

from hpcmmc.errors import InputError

HOW_TO_GET_IT = (
    "In a clone of hpcmmc, `make petsc` gets it. In a conda environment: `conda install -c "
    "conda-forge petsc4py`. Elsewhere, with BLAS, LAPACK and your MPI's mpicc installed: "
    "`pip install petsc petsc4py`. See docs/install.md."
)


def _load() -> Any:
    """petsc4py's compiled module. Loading it starts neither PETSc nor MPI."""
    try:
        return importlib.import_module("petsc4py.lib").ImportPETSc()
    except (ImportError, OSError) as error:
        raise InputError(
            f"This model needs PETSc, but petsc4py cannot be loaded ({error}). {HOW_TO_GET_IT}"
        ) from error


def _built_with(folder: Path) -> str:
    """The MPI that the PETSc in `folder` was compiled against, from its configuration header."""
    try:
        header = (folder / "include" / "petscconf.h").read_text()
    except OSError:  # Debian keeps the header in another package, but the bindings name their MPI
        bindings = Path(_load().__file__).read_bytes()
        return "Open MPI" if b"ompi_mpi_" in bindings else "unknown"
    names = {
        "MPIUNI": "none",
        "I_MPI": "Intel MPI",
        "MVAPICH2?": "MVAPICH",
        "(OMPI|OPENMPI)": "Open MPI",
        "MPICH": "MPICH",
    }
    found = (name for macro, name in names.items() if re.search(f"PETSC_HAVE_{macro}", header))
    return next(found, "unknown")


def describe() -> dict[str, Any]:
    """Which PETSc would be used: its version, folder and MPI, or else why there is none."""
    try:
        petsc = _load()
    except InputError as error:
        return {"available": False, "reason": str(error.__cause__), "help": HOW_TO_GET_IT}
    config = importlib.import_module("petsc4py").get_config()
    folder = Path(os.path.expandvars(config["PETSC_DIR"]), config.get("PETSC_ARCH", ""))
    return {
        "available": True,
        "version": ".".join(map(str, petsc.Sys.getVersion())),
        "folder": str(folder),
        "mpi": _built_with(folder),
    }


def start(comm: Any) -> Any:
    """The `petsc4py.PETSc` module, initialised. Collective over `comm`, and over no other rank."""
    petsc = _load()
    if describe()["mpi"] == "none":
        raise InputError(
            f"This PETSc was built without MPI, as no mpicc was found. {HOW_TO_GET_IT}"
        )
    # Initialising is collective over PETSc's world. With this rank alone as that world, it cannot
    # wait for ranks that are no part of the study.
    alone = comm.Split(comm.rank)
    if petsc.Sys.isInitialized():
        alone.Free()
    else:
        # PETSc would otherwise take SIGTERM, which is how a study is told to stop cleanly.
        importlib.import_module("petsc4py").init(["hpcmmc", "-no_signal_handler"], comm=alone)
    return petsc
