"""Imports point one way."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "codecfilt"
LAYERS = [
    "cli",
    "api",
    "jobs",
    "measure",
    "pipeline",
    "stages",
    "repair",
    "noise",
    "motion",
    "dsp",
    "media",
    "bitstream",
    "core",
]


def imports_of(path):
    """Also those inside functions, and those for types alone."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in inner)


MODULES = {
    ".".join(("codecfilt", *path.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
IMPORTS = {name: set(imports_of(path)) for name, path in MODULES.items()}


def layer(name):
    return LAYERS.index(name.split(".")[1]) if name.startswith("codecfilt.") and "__main__" not in name else 0


def test_imports_point_down_the_layers():
    ours = [(name, other) for name in IMPORTS for other in IMPORTS[name] if other in MODULES]
    assert len(ours) > 300 and [pair for pair in ours if layer(pair[1]) < layer(pair[0])] == []


def test_there_is_no_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) >= set(MODULES)


def test_only_media_knows_pyav():
    assert {name.split(".")[1] for name in IMPORTS if any(other.split(".")[0] == "av" for other in IMPORTS[name])} == {
        "media"
    }
