"""The JSON Schema of a study, against the readers and against real studies."""

import inspect
import json
import tomllib
from dataclasses import fields

import pages
import pytest
from jsonschema import Draft7Validator

from hpcmmc import InputError
from hpcmmc.laws import listed, named
from hpcmmc.reading.schema import SCHEMA, keys_of
from hpcmmc.study import ModelSpec, Output, Settings, build_study

VALIDATOR = Draft7Validator(SCHEMA)
STUDY = pages.REST | {"model": {"command": ["true", "{a}"]}}


def test_the_command_prints_a_valid_schema(tmp_path):
    pages.follow("reference/study.md", tmp_path)
    printed = json.loads((tmp_path / "study.schema.json").read_text())
    Draft7Validator.check_schema(printed)
    assert printed == SCHEMA


def test_every_study_of_the_project_is_valid():
    texts = [path.read_text("utf-8") for path in pages.ROOT.glob("drivers/**/*.toml")]
    for page in pages.DOCS.rglob("*.md"):
        texts += [block.text for block in pages.blocks(page) if block.language == "toml"]
    assert len(texts) > 30
    for text in texts:
        VALIDATOR.validate(STUDY | tomllib.loads(text))


@pytest.mark.parametrize(
    "mistake",
    [
        {"run": {"precison": 0.1}},
        {"run": {"precision": 1}},
        {"run": {"chains": 1}},
        {"run": {"method": "gp-mmc-2016", "gamma": 1.5}},
        {"run": {"method": "subset"}},
        {"model": {"command": "true"}},
        {"model": {"command": ["true"], "retries": 101}},
        {"cheap_model": {"command": ["true"], "cost": 2}},
        {"output": [{"tail": 0.5}]},
        {"inputs": {"a": {"distribution": "normal", "mean": "0", "std": 1}}},
        {"outputs": {}},
    ],
    ids=str,
)
def test_an_editor_and_the_reader_both_refuse_a_mistake(mistake):
    assert VALIDATOR.is_valid(STUDY) and build_study(STUDY)
    assert not VALIDATOR.is_valid(STUDY | mistake)
    with pytest.raises(InputError):
        build_study(STUDY | mistake)


@pytest.mark.parametrize(
    ("table", "kind"), [("model", ModelSpec), ("output", Output), ("run", Settings)]
)
def test_its_keys_and_defaults_are_those_of_the_records(table, kind):
    rules = keys_of(table)
    assert rules.keys() - {"range"} == {field.name for field in fields(kind)} - {"folder"}
    stated = {key: rule["default"] for key, rule in rules.items() if "default" in rule}
    assert stated == {key: getattr(kind, key) for key in stated}


def test_it_has_every_law_and_its_keys():
    rules = keys_of("law")
    assert {*named.FORMS, *listed.READERS, "constant"} == {*rules["distribution"]["examples"]}
    keys = {key for own, _ in listed.READERS.values() for key in own}
    for forms in named.FORMS.values():
        keys |= {key for form in forms for key in inspect.signature(form).parameters}
    assert keys - rules.keys() == {"a", "b"}  # which `alpha` and `beta` mention
