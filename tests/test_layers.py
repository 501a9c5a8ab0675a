"""The package's structure: its layers, its imports and its names."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import jaxfit

ROOT = Path(__file__).parents[1]
LAYERS = """core formulas lanes programs simulate tables objective algorithms runtime formats analysis fitting
models sources api plot reporting cli""".split()
# What a layer must not know, though it comes before.
HIDDEN = {
    "tables": {"lanes", "simulate"},
    "algorithms": {"lanes", "simulate", "tables", "objective"},
    "formats": {"algorithms", "runtime"},
}


def nodes(layer):
    folder = ROOT / "models" if layer == "models" else ROOT / "jaxfit" / layer
    for path in sorted(folder.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            yield path, node


def imports(layer):
    """The dotted names that are imported, or read as attributes of `jaxfit`, split at the dots."""
    for path, node in nodes(layer):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = ["jaxfit", *path.relative_to(ROOT).parts[layer != "models" : -node.level]]
            base = (package if node.level else []) + (node.module.split(".") if node.module else [])
            yield from ([*base, alias.name] for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "jaxfit":
            yield ["jaxfit", node.attr]


def used_by(layer):
    return {name[1] for name in imports(layer) if name[0] == "jaxfit" and len(name) > 1}


def test_every_package_has_its_place():
    assert {path.parent.name for path in ROOT.glob("jaxfit/*/__init__.py")} | {"models"} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1]) - HIDDEN.get(layer, set())
    public = {*jaxfit.__all__, "__version__"} if layer in ("models", "sources", "api", "cli") else set()
    assert used_by(layer) <= allowed | public


def test_the_models_use_only_the_public_names():
    assert {"ODE", "Problem"} <= used_by("models") <= {*jaxfit.__all__, "models"}
    attributes = (node for _, node in nodes("models") if isinstance(node, ast.Attribute))
    private = [node for node in attributes if node.attr.startswith("_") and not node.attr.endswith("__")]
    assert {ast.unparse(node.value) for node in private} <= {"self"}


def test_algorithms_know_no_files_and_no_clocks():
    assert not {name[0] for name in imports("algorithms")} & {"os", "pathlib", "time", "datetime", "mpi4py"}


def test_the_run_loop_knows_no_one_algorithm():
    assert {name[2] for name in imports("runtime") if name[:2] == ["jaxfit", "algorithms"]} == {"base"}


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_no_modules_import_each_other_in_a_circle():
    """Imports within functions and for type checking count too."""
    imported = {module_name(path): set() for path in ROOT.glob("jaxfit/*/**/*.py")}
    for layer in set(LAYERS) - {"models"}:
        for path, node in nodes(layer):
            if isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    imported[module_name(path)].add(submodule if submodule in imported else node.module)
    assert "jaxfit.runtime.driver.driver" in set().union(*imported.values())
    graphlib.TopologicalSorter(imported).prepare()  # its CycleError names the circle


def test_no_module_imports_a_private_name_of_another():
    """Ruff's rule SLF001 does the same for attributes."""
    names = [name for layer in LAYERS for name in imports(layer) if name[0] == "jaxfit"]
    assert [name for name in names if name[-1].startswith("_") and not name[-1].endswith("__")] == []


def test_a_class_name_means_one_thing():
    layers = set(LAYERS) - {"models"}
    counts = Counter(
        node.name for layer in layers for _, node in nodes(layer) if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in counts.items() if count > 1] == []


UNCHANGED = """
import os, sys
import jaxfit.cli
assert "jax" not in sys.modules, "the command line's help would wait for JAX"
import jax
jax.numpy.ones(1)
os.environ.pop("XLA_PYTHON_CLIENT_PREALLOCATE", None)  # the one exception, which an earlier test may have set
before = dict(jax.config.values), dict(os.environ, XLA_PYTHON_CLIENT_PREALLOCATE="false")
value = jaxfit.models.phosphorelay().evaluate().value
jaxfit.fit
assert "diffrax" not in sys.modules, "a fit with the default solver would wait for diffrax"
from jaxfit import *
assert {name: jax.config.values[name] for name in before[0]} == before[0]
assert dict(os.environ) == before[1]
assert jax.numpy.ones(1).dtype == "float32" and value > 0
"""


@pytest.mark.slow
def test_neither_import_nor_use_changes_the_settings_of_jax():
    subprocess.run([sys.executable, "-c", UNCHANGED], check=True, timeout=300)
