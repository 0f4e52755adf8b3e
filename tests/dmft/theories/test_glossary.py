"""Every name in the glossary exists."""

import ast
import re
from dataclasses import fields
from pathlib import Path

import dmft

ROOT = Path(__file__).parents[3]


def members(definition):
    """Yield the methods and fields of a class, and the attributes that it sets on itself."""
    for statement in definition.body:
        if isinstance(statement, ast.FunctionDef):
            yield statement.name
        elif isinstance(statement, ast.AnnAssign):
            yield statement.target.id
    for node in ast.walk(definition):
        match node:
            case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                yield node.attr


def test_every_name_in_the_glossary_is_in_the_code():
    known = {field.name for field in fields(dmft.FixedPoint)}
    for path in (ROOT / "dmft" / "_theories").rglob("*.py"):
        classes = (each for each in ast.parse(path.read_text("utf-8")).body if isinstance(each, ast.ClassDef))
        known |= {f"{each.name}.{member}" for each in classes for member in members(each)}
    rows = re.findall(r"^\|.*", (ROOT / "docs" / "glossary.md").read_text("utf-8"), re.MULTILINE)
    listed = set(re.findall(r"`([^`]+)`", "\n".join(rows)))
    assert {"chi", "CavityField.onsager_reaction"} <= listed
    assert listed - known == set()
