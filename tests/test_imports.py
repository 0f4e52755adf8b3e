"""Imports run one way, the simulation knows no theory, and the command starts quickly."""

import ast
import shutil
import subprocess
import sys
from collections import Counter
from importlib.metadata import entry_points
from importlib.util import resolve_name
from pathlib import Path

import pytest

import dmft
import sim
import verification

ROOT = Path(__file__).parents[1]
PLUMBING = ("_core", "_model", "_files", "_cli", "_plots.style", "_numerics.compilation", "_symbolic")
PUBLIC_PLUMBING = ("ConvergenceError", "InputError", "Model", "load", "save", "__version__")
HEAVY = {"matplotlib", "mpmath", "numba", "numpy", "scipy", "shapely", "sympy", "xarray"}


def names_used(folder):
    """Yield each dotted name that the source imports, or reaches as an attribute of dmft."""
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths
    for path in paths:
        package = ".".join(path.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            match node:
                case ast.Import():
                    yield from (alias.name for alias in node.names)
                case ast.ImportFrom():
                    module = resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{module}.{alias.name}" for alias in node.names)
                case ast.Attribute(value=ast.Name(id="dmft")):
                    yield f"dmft.{node.attr}"


def beyond_plumbing(names):
    allowed = tuple(f"dmft.{part}." for part in (*PLUMBING, *PUBLIC_PLUMBING))
    return {name for name in names if name.startswith("dmft.") and not f"{name}.".startswith(allowed)}


def modules_loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stderr.split()
    )


def lint_imports(folder):
    (script,) = entry_points(group="console_scripts", name="lint-imports")
    command = [
        sys.executable,
        "-c",
        f"from {script.module} import {script.attr} as main; main()",
        "--no-cache",
    ]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", check=False)


def test_imports_run_down_the_floors():
    result = lint_imports(ROOT)
    assert result.returncode == 0, result.stdout


def test_an_import_from_above_from_a_family_or_in_a_circle_is_noticed(tmp_path):
    for package in ("dmft", "sim", "verification"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    planted = {
        "dmft/_numerics": "dmft._states",
        "dmft/_boundaries": "dmft._theories.clipped",
        "dmft/_cli": "sim",
    }
    for room, module in planted.items():
        (tmp_path / room / "planted.py").write_text(f"import {module}")
    with (tmp_path / "dmft/_symbolic/special.py").open("a", encoding="utf-8") as file:
        file.write("def hidden():\n    import dmft._symbolic.real\n")
    report = lint_imports(tmp_path).stdout
    assert "circle in dmft BROKEN" in " ".join(report.split())
    for room, module in planted.items():
        assert f"{room.replace('/', '.')}.planted -> {module}" in report


@pytest.mark.parametrize("folder", ["sim", "dmft/_core", "dmft/_model", "dmft/_files"])
def test_the_simulation_and_what_it_uses_know_no_theory(folder):
    assert not beyond_plumbing(names_used(folder))


def test_the_rule_notices_theory():
    assert "dmft.solve" in beyond_plumbing(names_used("dmft/_cli"))


def test_help_loads_nothing_heavy():
    loaded = modules_loaded_by("from dmft._cli.main import main; main(['--help'], standalone_mode=False)")
    assert "sim._cli" in loaded
    assert not loaded & HEAVY


def test_solving_one_point_loads_no_tables_plots_or_compiler():
    arguments = ["solve", "--mu", "-0.15", "--sigma", "0.6", "--gamma", "0.5"]
    loaded = modules_loaded_by(f"from dmft._cli.main import main; main({arguments}, standalone_mode=False)")
    assert not loaded & {"matplotlib", "numba", "shapely", "xarray"}


@pytest.mark.parametrize("package", [dmft, sim, verification], ids=lambda package: package.__name__)
def test_every_public_name_exists_and_is_documented(package):
    assert package.__all__
    assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []


def test_no_two_classes_share_a_name():
    paths = [path for package in ("dmft", "sim", "verification") for path in (ROOT / package).rglob("*.py")]
    nodes = (node for path in paths for node in ast.parse(path.read_text("utf-8")).body)
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert counts["Theory"] == 1
    assert [name for name, count in counts.items() if count > 1] == []
