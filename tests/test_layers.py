"""Imports point down only."""

import ast
from pathlib import Path

import torchslice

PACKAGE = Path(torchslice.__file__).parent
LAYERS = [
    {"checks", "numerics"},
    {"cloud"},
    {"transport", "directions"},
    {"slicer"},
    {"discrepancy", "gains", "systems"},
    {"controller", "gaussian"},
    {"rollouts", "flow"},
    {"files", "baselines", "plot"},
    {"color", "training"},
    {"cli"},
    {"__main__", "__init__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *rest = (prefix + alias.name).split(".")
                if package == "torchslice" and rest and rest[0] in HEIGHT:
                    yield rest[0]


def test_imports_point_down():
    upward = []
    for file in PACKAGE.rglob("*.py"):
        own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for part in imported_parts(file):
            if part != own and HEIGHT[part] >= HEIGHT[own]:
                upward.append(f"{file.relative_to(PACKAGE)} imports {part}")
    assert upward == []
