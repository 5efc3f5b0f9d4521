"""A PETSc KSP for a symmetric positive definite matrix on a DMDA, chosen by mesh size."""

from __future__ import annotations

import itertools
import re
import shlex
from typing import Any

from hpcmmc.errors import InputError

LARGEST_DIRECT = {2: 64, 3: 16}  # cells a side, by the dimension
LARGEST_RESIDUAL = 1e-3  # relative; a solve that leaves more has failed, whatever PETSc calls it
SOLVER_OPTIONS = ("ksp_", "pc_", "mg_", "sub_", "redundant_", "mat_")
_serial_numbers = itertools.count()


def multigrid_levels(cells: int, ranks_a_side: int) -> int:
    """How many meshes halving gives, while the coarsest leaves every rank a few nodes."""
    levels = 1
    while cells % 2 == 0 and cells // 2 >= max(8, 4 * ranks_a_side):
        cells //= 2
        levels += 1
    return levels


def default_options(
    cells: int, dimension: int, ranks_a_side: int, preconditioner: str | None
) -> dict[str, Any]:
    """A direct solve on small meshes, multigrid on large ones, or CG with the user's choice.

    Nothing carries over from one solve to the next, so y does not depend on their order.
    """
    levels, direct = multigrid_levels(cells, ranks_a_side), LARGEST_DIRECT[dimension]
    if preconditioner is None and cells <= direct:
        return {"ksp_type": "preonly"} | _direct("", ranks_a_side)
    if preconditioner is None:
        preconditioner = "mg" if cells >> (levels - 1) <= direct else "gamg"
    options: dict[str, Any] = {"ksp_type": "cg", "ksp_rtol": 1e-10, "pc_type": preconditioner}
    if preconditioner in ("mg", "gamg"):
        options |= {
            "ksp_max_it": 200,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
        }
    if preconditioner == "mg":
        options |= {"pc_mg_levels": levels, "pc_mg_galerkin": "both"}
        options |= _direct("mg_coarse_", ranks_a_side)
    if preconditioner == "gamg":
        options |= {"pc_gamg_reuse_interpolation": "true"}
    return options


def _direct(prefix: str, ranks_a_side: int) -> dict[str, Any]:
    """PETSc's own factorisation is serial, so in a group each rank factorises a copy."""
    options = {}
    if ranks_a_side > 1:
        options[f"{prefix}pc_type"] = "redundant"
        prefix += "redundant_"
    return options | {
        f"{prefix}pc_type": "cholesky",
        f"{prefix}pc_factor_mat_ordering_type": "nd",
        # The default is absolute, and would take a small coefficient for a singular matrix.
        f"{prefix}pc_factor_zeropivot": 1e-300,
    }


def parse_options(text: str) -> dict[str, str | None]:
    """'-pc_type gamg -ksp_monitor' as {"pc_type": "gamg", "ksp_monitor": None}."""
    options: dict[str, str | None] = {}
    name = None
    try:
        for word in shlex.split(text):
            if word.startswith("-") and word[1:2].isalpha():
                name = word[1:]
                options[name] = None
            elif name is not None and options[name] is None:
                options[name] = word
            else:
                raise ValueError(f"{word!r} follows no option name")
    except ValueError as error:
        raise InputError(
            f"model.parameters.options is {text!r}: {error}. "
            'Write it as on a command line, such as "-pc_type gamg -ksp_rtol 1e-8".'
        ) from None
    return options


class LinearSolver:
    """Solves with `matrix` as often as its values change. Every method is collective.

    `options` override those in PETSc's own database (PETSC_OPTIONS), which override the defaults.
    All are stored under a prefix of this solver's, so no other solver sees them.
    """

    def __init__(self, petsc: Any, mesh: Any, matrix: Any, options: dict[str, Any]) -> None:
        self._matrix = matrix
        shared = petsc.Options()
        inherited = [name for name in shared.getAll() if name.startswith(SOLVER_OPTIONS)]
        chosen = {name: shared.getString(name, "") or None for name in inherited} | options
        cells, ranks_a_side = mesh.getSizes()[0] - 1, max(mesh.getProcSizes())
        defaults = default_options(cells, mesh.getDim(), ranks_a_side, chosen.get("pc_type"))
        self._defaults = defaults.keys() - chosen.keys()
        prefix = f"hpcmmc_{next(_serial_numbers)}_"
        self._database = petsc.Options(prefix)
        for name, value in (defaults | chosen).items():
            self._database[name] = value

        self._residual = mesh.createGlobalVec()
        self.ksp = petsc.KSP().create(mesh.getComm())
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.getPC().setDM(mesh)  # for multigrid's interpolation
        self.ksp.setOperators(matrix)
        try:
            self.ksp.setFromOptions()
            self.ksp.setUp()
        except petsc.Error as error:
            self.close()
            given = " ".join(f"-{name} {value or ''}" for name, value in chosen.items())
            cause = re.sub(r"^\[\d+\] ", "", str(error).splitlines()[-1])
            raise InputError(f"PETSc cannot use the options {given}: {cause}") from None

    def solve(self, load: Any, solution: Any) -> None:
        """Raises ArithmeticError on every rank unless `solution` solves the system."""
        self.ksp.solve(load, solution)
        reason = self.ksp.getConvergedReason()
        if reason <= 0:
            names = {code: name for name, code in vars(self.ksp.ConvergedReason).items()}
            raise ArithmeticError(f"the linear solve diverged: {names.get(reason, reason)}")
        self._matrix.mult(solution, self._residual)
        self._residual.axpy(-1.0, load)
        left, size = self._residual.norm(), load.norm()
        if not left <= LARGEST_RESIDUAL * size:
            raise ArithmeticError(f"the linear solve left a relative residual of {left / size:.2g}")

    def close(self) -> None:
        self.ksp.destroy()
        self._residual.destroy()
        # The user's options stay, so that PETSc warns at exit of any that it did not know.
        for name in self._defaults:
            del self._database[name]
