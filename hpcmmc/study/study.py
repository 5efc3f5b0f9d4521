"""A whole study, from a file or from Python objects, checked before any model call."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcmmc.errors import InputError
from hpcmmc.laws import density
from hpcmmc.laws.correlation import correlate
from hpcmmc.laws.inputs import FieldInput, Inputs, Variable
from hpcmmc.laws.random_field import is_field, read_field
from hpcmmc.laws.variable import read_variables
from hpcmmc.reading import limits
from hpcmmc.reading.keys import Table, is_list, listed, shown
from hpcmmc.reading.schema import SCHEMA
from hpcmmc.study import model, output, settings
from hpcmmc.study.cheap import CheapModel, read_cheap_model
from hpcmmc.study.concealing import concealed_models, concealed_override
from hpcmmc.study.file import apply_override, read_table
from hpcmmc.study.model import ModelSpec
from hpcmmc.study.observations import Observed, read_observations
from hpcmmc.study.output import Output
from hpcmmc.study.responses import is_name

_KEYS = {"output": output.KEYS, "model": model.KEYS, "run": settings.KEYS}
_MODEL_ARGUMENTS = (
    *("vectorized", "parameters", "ranks", "timeout", "retries"),
    *("on_failure", "failure_values", "responses", "gradient"),
)
_TABLE_ARGUMENTS = ("inputs", "correlation", "outputs", "observations", "cheap_model")
_HOMES = {key: f"It belongs under [{name}]." for name, keys in _KEYS.items() for key in keys}


@dataclass(frozen=True)
class Study:
    model: ModelSpec
    inputs: Inputs
    output: Output
    run: settings.Settings
    further_outputs: tuple[Output, ...] = ()
    cheap: CheapModel | None = None
    observed: tuple[Observed, ...] = ()
    file: Path | None = None  # that it was read from,
    overrides: tuple[str, ...] = ()  # and what `--set` changed in that

    @property
    def origin(self) -> dict[str, list[str]]:
        """How it was given, which a what-if needs. Unlike its description, this may change."""
        found = {
            "file": [str(self.file)] * bool(self.file),
            "set": list(map(concealed_override, self.overrides)),
            "by_cov": [variable.name for variable in self.inputs.variables if variable.by_cov],
        }
        return {key: texts for key, texts in found.items() if texts}

    @property
    def codes(self) -> dict[str, ModelSpec]:
        """All code of the user's that it calls, by its key in the description."""
        found = {"model": self.model}
        if self.cheap:
            found["cheap_model"] = self.cheap.spec
        if self.inputs.joint:
            found["log_density"] = ModelSpec(self.inputs.joint.python, folder=self.model.folder)
        return found

    @property
    def has_guide(self) -> bool:
        """Whether it has gradients or a cheap model, of whatever use they prove."""
        return bool(self.model.gradient or self.cheap)

    @property
    def outputs(self) -> tuple[Output, ...]:
        return self.output, *self.further_outputs

    @property
    def observations(self) -> list[dict[str, Any]]:
        """`observed`, as tables."""
        return [table for each in self.observed for table in each.describe()]

    def apart(self) -> list[Study]:
        """A study of each output alone."""
        return [replace(self, output=each, further_outputs=()) for each in self.outputs]

    def describe(self) -> dict[str, Any]:
        """The study as JSON can hold it, with defaults filled in and digests of the user's code."""
        further = {each.name: each.describe() for each in self.further_outputs}
        described = {
            "model": self.model.describe(),
            **({"cheap_model": self.cheap.describe()} if self.cheap else {}),
            **self.inputs.describe(),
            **({"observation": self.observations} if self.observed else {}),
            "output": self.output.describe(),
            **({"further_outputs": further} if further else {}),
            "run": self.run.describe(),
        }
        return concealed_models(described)


def as_tables(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A study's tables from keyword arguments. None is not given, and an unknown key is [run]'s."""
    tables: dict[str, Any] = {"model": {}, "output": {}, "run": {}}
    for key, value in keys.items():
        home = "output" if key in output.KEYS else "model" if key in _MODEL_ARGUMENTS else "run"
        if value is not None:
            (tables if key in _TABLE_ARGUMENTS else tables[home])[key] = value
    if "observations" in tables:
        tables["observation"] = tables.pop("observations")
    if "outputs" in tables:
        for key in tables["output"]:
            raise InputError(f"{key} is given beside outputs; move it into each one that it is for")
        tables["output"] = tables.pop("outputs")
    return tables


def read_study(path: str | Path, overrides: Sequence[str] = (), needs_model: bool = True) -> Study:
    """Read a study file, changed by overrides such as "run.seed=3". The model is not imported."""
    table = read_table(Path(path))
    for override in overrides:
        apply_override(table, override)
    study = build_study(table, Path(path).parent, needs_model)
    return replace(study, file=Path(path).absolute(), overrides=tuple(overrides))


def build_study(
    table: Mapping[str, Any], folder: Path | None = None, needs_model: bool = True
) -> Study:
    """Check a study's tables. Paths start at `folder`, by default the working folder.

    `model.python` may be a callable, and `inputs` scipy.stats laws (a list or a dict) or a
    `LogDensity`.
    """
    folder = Path(folder or ".").resolve()
    sections = Table("", table, SCHEMA["properties"], _HOMES)
    for name in ("model", "inputs", "output")[not needs_model :]:
        if name not in sections:
            hint = ", and `hpcmmc ask` needs none" * (name == "model")
            raise InputError(f"the study has no [{name}] section; `hpcmmc init` writes one{hint}")
    tables = {
        name: Table(name, sections.entries.get(name, {}), _KEYS[name], _HOMES)
        for name in ("model", "run")
    }
    spec = model.read_model(tables["model"], folder, needs_model)
    inputs = _read_inputs(sections, folder)
    designs = len(inputs.designs)
    given = sections.entries["output"]
    asked, *further = output.read_outputs(given, spec.response_names, designs, _HOMES)
    only_thresholds = all(each.only_thresholds for each in (asked, *further))
    run = settings.read_settings(tables["run"], folder, only_thresholds)
    if further and run.method != "gp-mmc":
        raise InputError(
            f'method "{run.method}" runs the model at its steps, so outputs cannot share its runs; '
            'ask for one output at a time, or use method "gp-mmc"'
        )
    steps_by_bins = run.method == "gp-mmc-2016" or (run.method == "mmc" and run.samples)
    if (asked.edges is None and steps_by_bins) or (asked.tail and run.method == "mc"):
        key = "output.tail" if asked.tail else "output.thresholds alone"
        schedule = " on a fixed schedule" if run.method == "mmc" else ""
        raise InputError(
            f'{key} asks the run to find its range, which method "{run.method}"{schedule} '
            'cannot do; give output.range, or use method "gp-mmc"'
        )
    cheap = None
    if "cheap_model" in sections:
        cheap = read_cheap_model(sections.entries["cheap_model"], spec, run)
    observed = read_observations(
        sections.entries.get("observation", []), spec.response_names, folder
    )
    if (designs or observed) and run.method != "gp-mmc":
        what = "a design input" if designs else "an observation"
        raise InputError(f'{what} needs a surrogate: use method "gp-mmc", not "{run.method}"')
    for each in (spec, *([cheap.spec] if cheap else [])):
        if (count := each.derivatives(len(inputs.names))) > limits.DERIVATIVES:
            raise InputError(
                f"a gradient of all responses has {count:,} derivatives; the limit is "
                f"{limits.DERIVATIVES:,}. Have the model give fewer responses, or no gradient."
            )
    for name in sorted({*inputs.names} & {*spec.response_names})[:1]:
        raise InputError(f"an input and a response are both named {name}; rename one of them")
    return Study(spec, inputs, asked, run, tuple(further), cheap, observed)


def _read_inputs(sections: Table, folder: Path) -> Inputs:
    given, joint = sections.entries["inputs"], sections.entries.get("log_density")
    if isinstance(given, density.LogDensity):
        sections.refuse(["log_density"], "repeats the LogDensity that is given as inputs")
        entries, joint = density.as_tables(given)
    elif isinstance(given, Mapping):
        entries = list(given.items())
    elif is_list(given) or hasattr(given, "support"):
        entries = [(f"x{i}", law) for i, law in enumerate(sections.items("inputs"))]
    else:
        raise sections.wrong("inputs", "a table of inputs, a list of laws or a LogDensity")
    variables, fields = list[Variable](), list[FieldInput]()
    for name, entry in entries:
        if not is_name(name):
            raise InputError(f"an input is named {shown(name)}; a name must be printable text")
        if joint is not None:
            variables += density.read_coordinates(name, entry)
        elif is_field(entry):
            field, modes = read_field(name, entry, len(variables), folder)
            variables, fields = variables + modes, [*fields, field]
        else:
            variables += read_variables(name, entry, folder)
        if max(len(entries), len(variables)) > limits.INPUTS:
            raise InputError(f"the study has more inputs than the limit of {limits.INPUTS:,}")
    for name, count in Counter(variable.name for variable in variables).items():
        if count > 1:
            raise InputError(f"{count} inputs are named {name}; give each its own name")
    if len(designs := [variable.name for variable in variables if variable.span]) > limits.DESIGNS:
        raise InputError(
            f"{listed(designs)} are design inputs, and the limit is {limits.DESIGNS}; give the "
            "others one value each"
        )
    if all(v.description["distribution"] in ("constant", "design") for v in variables):
        raise InputError("inputs has no random input; give at least one a distribution")
    if joint is None:
        inputs = correlate(tuple(variables), sections.entries.get("correlation", []))
        joined = {name.split("[")[0] for pair in inputs.correlations for name in pair["between"]}
        for name in sorted(joined & {each.field.name for each in fields})[:1]:
            raise InputError(f"correlation names {name}, a field, whose modes must be independent")
        return replace(inputs, field_inputs=tuple(fields))
    sections.refuse(["correlation"], "cannot be added to a log-density, which is the whole law")
    return density.join(tuple(variables), Table("log_density", joint, density.KEYS), folder)
