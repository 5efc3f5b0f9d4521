"""The benchmarks at toy size, and the direction of imports."""

import ast
import graphlib
import re
from pathlib import Path

import pytest
from harness import benchmark
from launch import launch

from hpcmmc.tuning import TUNING

ROOT = Path(__file__).parents[2]


def test_imports_follow_the_order_of_the_layout_page():
    page = (ROOT / "docs" / "layout.md").read_text(encoding="utf-8")
    layers = re.findall(r"^the \w+  +(.*)", page, re.MULTILINE)
    order = re.findall(r"\w+", " ".join(layers))
    for path in (ROOT / "hpcmmc").rglob("*.py"):
        part = path.relative_to(ROOT / "hpcmmc").parts[0].removesuffix(".py")
        if part.startswith("__"):
            continue
        assert part in order, f"the layout page lacks {part}"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    names = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    assert names[0] != "mpi4py" or part == "parallel", path
                    if names[0] == "hpcmmc" and len(names) > 1 and names[1] in order:
                        assert order.index(names[1]) <= order.index(part), f"{path}: {names}"


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
        for path in (ROOT / "hpcmmc").rglob("*.py")
    }
    imports = {
        module: {
            name
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if name in modules
        }
        for module, tree in modules.items()
    }
    assert set(graphlib.TopologicalSorter(imports).static_order()) == set(modules)


def test_every_tuning_constant_is_used_and_has_its_reason():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "hpcmmc").rglob("*.py"))
    record = (ROOT / "hpcmmc" / "tuning.py").read_text("utf-8")
    explained = set(re.findall(r"^    (\w+): .* = .*  # \S", record, re.MULTILINE))
    assert set(re.findall(r"TUNING\.(\w+)", sources)) == explained == set(vars(TUNING))


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "row"),
    [
        (["bench_step.py", "--quick"], r"OpenTURNS's batched kriging mean alone \| \d"),
        benchmark(
            ["bench_rough.py", "--only", "crack", "--budgets", 30, "--seeds", 1, 1],
            r"crack \| 5 \| 30",
        ),
        benchmark(
            ["bench_what_if.py", "--inputs", "--models", "crack", "--budget", 30],
            r"crack( \| \d[^|]*){5} \|",
        ),
        benchmark(
            ["bench_measurements.py", "cases", "--only", "t", "--seeds", 1, 1], r"t \| \d+ \| sf"
        ),
        benchmark(["bench_questions.py", "speed", "--draws", 0, 1], r"plain( \| \d[^|]*){4} \|"),
        benchmark(
            ["bench_accuracy.py", "--only", "RP28", "--seeds", 1, 1], r"RP28( \| \d[^|]*){7} \|"
        ),
        benchmark(
            ["bench_thresholds.py", "problems", "--only", "RP28", "--seeds", 1, 1],
            r"RP28( \| \d[^|]*){5} \|",
        ),
        benchmark(["bench_revision.py", "HEAD", "--first-run", 1], r"first( \| [\d.]+){3} \|"),
    ],
)
def test_the_benchmarks_print_their_tables(tmp_path, arguments, row):
    script, *options = arguments
    done = launch(None, ROOT / "drivers" / "benchmarks" / script, *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert re.search(row, done.stdout), done.stdout
