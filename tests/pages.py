"""The manual's pages as a reader follows them. CONTRIBUTING.md says how examples are marked."""

import re
import tomllib
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

from launch import finish, started

from hpcmmc.study import build_study

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
BLOCK = re.compile(r"(?:`(\S+\.\w+)`:\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# What a part of a study is completed with.
REST = {"inputs": {"a": {"distribution": "norm"}}, "output": {"tail": 0.01}}


class Block(NamedTuple):
    file: str  # that the reader saves it as, if any
    language: str
    text: str


class Followed(NamedTuple):
    printed: str  # by the commands
    names: dict  # that the Python examples made
    parts: list  # a Study for each part of one that the page shows


def blocks(page):
    return [Block(*found) for found in BLOCK.findall((DOCS / page).read_text("utf-8"))]


def files(page):
    return {block.file: block.text for block in blocks(page) if block.file}


def follow(page, folder, env=None):
    """Save the page's files in `folder`, and run its examples there, in order."""
    printed, names, parts = "", {"__name__": "__main__"}, []
    for file, language, text in blocks(page):
        if file:
            (folder / file).write_text(text, encoding="utf-8")
        elif language == "sh":
            with started(["bash", "-ec", text], folder, env) as job:
                done = finish(job, timeout=600)
            assert done.returncode == 0, done.stderr
            printed += done.stdout
        elif language == "python":
            with chdir(folder):
                exec(text, names)
        elif language == "toml":
            parts.append(build_study(REST | tomllib.loads(text), folder, needs_model=False))
    return Followed(printed, names, parts)
