"""Imports point one way."""

import ast
import graphlib
import importlib
import re
from operator import attrgetter
from pathlib import Path

import codecfilt

PACKAGE = Path(__file__).parent.parent / "codecfilt"
LAYERS = [
    "cli",
    "vapoursynth",
    "api",
    "batching",
    "measure",
    "viewer",
    "verify",
    "search",
    "encode",
    "pipeline",
    "plan",
    "steering",
    "grain",
    "stages",
    "repair",
    "noise",
    "motion",
    "dsp",
    "kernels",
    "media",
    "core",
]


def imports_of(path):
    """Also those inside functions, those for types alone, and those by `import_module`."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in inner)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (name.value for name in node.args if isinstance(name, ast.Constant))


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


def test_one_module_knows_the_system():
    asks = re.compile(r"sys\.platform|os\.name\b|platform\.system|hasattr\((os|signal)\b|\bWINDOWS\b|\bfcntl\b")
    assert [name for name, path in MODULES.items() if asks.search(path.read_text("utf-8"))] == ["codecfilt.core.system"]


def test_only_media_knows_pyav():
    assert {name.split(".")[1] for name in IMPORTS if any(other.split(".")[0] == "av" for other in IMPORTS[name])} == {
        "media"
    }


def test_every_module_can_be_reached_by_its_name():
    """An attribute of a package, such as a function, must not hide its module of the same name."""
    wanted = MODULES.keys() - {"codecfilt.__main__", "codecfilt.vapoursynth", "codecfilt"}
    imported = {name: importlib.import_module(name) for name in wanted}
    assert [name for name in wanted if attrgetter(name.partition(".")[2])(codecfilt) is not imported[name]] == []
