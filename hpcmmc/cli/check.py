"""`hpcmmc check`: a study as understood, the libraries in use, and a trial run of the model."""

from __future__ import annotations

import dataclasses
import shlex
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import hpcmmc
from hpcmmc.cli.check_data import check_data
from hpcmmc.errors import InputError, ModelError
from hpcmmc.job.agreement import check_same_study
from hpcmmc.job.head_start import Source, read_sources
from hpcmmc.laws.measured import measured_laws
from hpcmmc.models.endpoint import without_login
from hpcmmc.parallel import Stop, World, describe
from hpcmmc.parallel.start import together
from hpcmmc.problems import petsc
from hpcmmc.reading.keys import listed
from hpcmmc.report.measurement_text import observation_label
from hpcmmc.runs.group import Batch, Group, Stuck
from hpcmmc.study import ModelSpec, Output, Study, read_study
from hpcmmc.study.cheap import as_cheap, of_cheap
from hpcmmc.support.threads import one_blas_thread

MOST_SHOWN = 30  # inputs of a run
SAME_Y = 0.01  # of y's interquartile range: a table's rounded figures should pass


def check_study(
    path: Path | None, overrides: Sequence[str], call: bool, ranks: Sequence[int] = ()
) -> None:
    """Print the findings on rank 0, as they come. Collective; it writes no result.

    With `call` they include the cost of jobs of some sizes, and of these numbers of `ranks`.
    """
    with together() as same:
        if path is None and (overrides or call):
            raise InputError("--set and --call need a study file: hpcmmc check STUDY.toml --call")
        study = None if path is None else read_study(path, overrides, needs_model=call)
        same |= {"a study file": "given" if study else "not given", "--call": call}
    with World.open() as world:

        def say(text: str) -> None:
            if world.rank == 0:
                print(text, flush=True)

        say(_libraries())
        if study is None:
            return
        check_same_study(world.comm, study)
        say(f"\n{study.inputs.table().rstrip()}\n\n{_plan(study)}")
        for name, law in measured_laws(study.inputs.describe()["inputs"]).items():
            say("\n" + world.on_root(partial(check_data, name, law)))
        sources = world.on_root(partial(read_sources, study))
        for source in sources:
            changes = f"; since then {', '.join(source.changes)} changed" if source.changes else ""
            impossible = np.isnan(study.inputs.to_normal(source.x)).any(axis=1).sum()
            unused = (
                f"; {impossible:,} are impossible under these inputs, or all but"
                if impossible
                else ""
            )
            columns = f"; the responses are {source.headings}" if source.headings else ""
            say(f"Earlier: {len(source.y):,} runs in {source.path}{columns}{changes}{unused}")
            for warning in source.warnings(study.model.response_names):
                say(f"Warning: {warning}")
        if study.cheap:
            with as_cheap():
                cheap = dataclasses.replace(study, model=study.cheap.spec)
                say("\nFirst the cheap model.")
                say(of_cheap(_try_model(cheap, world, call, (), say)[0]))
        say("")
        text, seconds = _try_model(study, world, call, sources, say)
        say(text)
        if call:
            from hpcmmc.cli.forecast import forecast  # it imports numba, which is slow

            say("\n" + forecast(study, seconds, [world.size, *ranks]))


def _libraries() -> str:
    mpi, found = describe(), petsc.describe()
    solver = "not installed; only the PDE example needs it"
    if found["available"]:
        solver = f"{found['version']} in {found['folder']}, built with MPI: {found['mpi']}"
    elif "No module named" not in found["reason"]:
        solver = f"cannot be loaded: {found['reason']}"
    return (
        f"hpcmmc:  {hpcmmc.__version__}\n"
        f"MPI:     {mpi['library']}, {mpi['ranks']} rank(s)\n"
        f"PETSc:   {solver}"
    )


def _plan(study: Study) -> str:
    shown = ("method", "seed", "precision", "budget", "wave", "chains", "iterations", "samples")
    settings = {key: getattr(study.run, key) for key in shown}
    run = ", ".join(f"{key} {value}" for key, value in settings.items() if value is not None)
    names = study.model.response_names
    outputs = "".join(f"Output:  {_quantity(o, names)}{_output(o)}\n" for o in study.outputs)
    outputs += "".join(f"Given:   {observation_label(each)}\n" for each in study.observations)
    cheap = ""
    if study.cheap:
        cost = study.cheap.cost or "to be measured"
        cheap = f"Cheap:   {_model(study.cheap.spec)}, cost {cost}\n"
    return f"Model:   {_model(study.model)}\n{cheap}{outputs}Run:     {run}"


def _model(spec: ModelSpec) -> str:
    server = without_login(spec.umbridge or "")
    words = [shlex.join(spec.command or ()) or str(spec.python or server or "none")]
    words += [f"{name} = {value!r}" for name, value in spec.parameters.items()]
    words += ["vectorized"] * spec.vectorized + ["with its gradient"] * bool(spec.gradient)
    words += [f"{len(spec.response_names):,} response(s)"] if spec.responses else []
    return ", ".join([*words, f"{spec.ranks} rank(s) a run", f'on_failure "{spec.on_failure}"'])


def _quantity(output: Output, names: tuple[str, ...]) -> str:
    if isinstance(output.of, int):
        return f"{output.name} is {names[output.of]}; ".removeprefix(f"{names[output.of]} is ")
    over = listed([names[index] for index in output.over], 4) if output.over else "all responses"
    return f"{output.name} is the {output.of} of {over}; " if output.of else ""


def _output(output: Output) -> str:
    thresholds = "thresholds " + ", ".join(f"{value:g}" for value in output.thresholds)
    if output.only_thresholds:
        return f"only the {thresholds}"
    if output.edges is None:
        sides = "each side" if output.side == "both" else f"the side {output.side}"
        text = f"{output.bins} bins, out to a probability of {output.tail:g} on {sides}"
    else:
        text = f"{len(output.edges) - 1} bins from {output.edges[0]:g} to {output.edges[-1]:g}"
    text += ", logarithmic" if output.scale == "log" else ""
    if len(output.thresholds):
        text += f"; {thresholds}"
    return text


def _try_model(
    study: Study,
    world: World,
    call: bool,
    sources: Sequence[Source],
    say: Callable[[str], None],
) -> tuple[str, float]:
    """What was found, and the seconds of a run if one was made."""
    if study.model.command and not call:  # a program is set up alike on any number of ranks
        study = dataclasses.replace(study, model=dataclasses.replace(study.model, ranks=1))
    if not study.model.is_given:
        return "The study is valid, for `hpcmmc ask` and `hpcmmc tell`.", 0.0
    if world.size % study.model.ranks and not call:
        return f"To set the model up too, check under `mpiexec -n {study.model.ranks}`.", 0.0
    inputs = study.inputs
    tables = [s for s in sources if s.path.suffix.lower() not in (".h5", ".hdf5")]
    tables = [s for s in tables if len(s.in_order())]
    x = inputs.to_physical(np.zeros((1, inputs.dimension)))
    with Stop() as stop, one_blas_thread():
        group = Group(world, dataclasses.replace(study.model, retries=0), stop)

        def run(x: np.ndarray) -> Batch:
            try:
                batch = world.broadcast(group.run(x) if group.index == 0 else None)
            except Stuck as stuck:
                world.abort(f"the model failed on rank {world.rank}: {stuck.batch.causes[0]}", 1)
            if not isinstance(batch, Batch):
                raise batch or ModelError("the model run was interrupted")
            return batch

        with group.open(inputs, None):
            for warning in inputs.warnings:
                say(f"Warning: {warning}")
            if not call:
                return "The study is valid and its model is set up. --call would run it once.", 0.0
            stop.listen()
            batch = run(x)
            tables = [] if batch.causes else tables
            repeats = [_repeat(table, study.output, run) for table in tables]
            if study.model.gradient and not batch.causes:
                from hpcmmc.cli.check_gradient import check_gradient  # it imports numba

                repeats.append(check_gradient(study, run))
    words = [v if isinstance(v, str) else f"{v:.6g}" for v in inputs.written(x[0])]
    at = listed([f"{n} = {v}" for n, v in zip(inputs.names, words, strict=True)], MOST_SHOWN)
    if batch.causes:
        raise ModelError(f"the model failed at {at}: {batch.causes[0]}")
    lines = [f"One run at {at}"]
    for output in study.outputs:
        y, edges = output.y(batch.y)[0], output.edges
        took = f" in {batch.seconds:.3g} s" * (output is study.output)
        lines.append(f"gave {output.name or 'y'} = {y:.10g}{took}.")
        if edges is not None and not edges[0] <= y <= edges[-1]:
            lines[-1] += " That is outside the bins: check the range and the units."
    if names := study.model.response_names:
        values = [f"{name} = {value:.6g}" for name, value in zip(names, batch.y[0], strict=True)]
        lines.append(f"Its responses are {listed(values, 8)}.")
    return "\n".join([*lines, *repeats]), batch.seconds


def _repeat(table: Source, output: Output, run: Callable[[np.ndarray], Batch]) -> str:
    """Run a table's middle row again: other units or an older model would spoil the surrogate."""
    rows = table.in_order()
    middle = rows[[len(rows) // 2]]
    then, batch = table.y[middle], run(table.x[middle])
    iqr = np.ptp(np.quantile(table.y[rows], [0.25, 0.75], axis=0), axis=0)
    now = f"fails ({batch.causes[0]})" if batch.causes else f"gives {output.y(batch.y)[0]:.6g}"
    text = f"The run of {table.path.name} with y = {output.y(then)[0]:.6g} now {now}."
    if batch.causes or np.any(abs(batch.y - then) > SAME_Y * iqr + 1e-9 * abs(then).max()):
        text += " They differ: check the file's units, and that this model made it."
    return text
