"""The shape of the package: imports point only down the layers and form no circle, some layers
may not know of some libraries, and no name has two meanings."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import ctgpu

PACKAGE = Path(ctgpu.__file__).parent
_BELOW_EQUATIONS = {"_theory", "_reference", "_engine", "_backends"}
_RECORDS = {"_options", "_result"}
_BELOW_DRIVER = _BELOW_EQUATIONS | _RECORDS | {"_equations", "_solver"}
_BELOW_FRONT_DOORS = _BELOW_DRIVER | {"_driver", "_molecule", "_carry", "_gradient"}
ALLOWED = {
    "_files": set(),
    "_backends": set(),
    "_engine": {"_backends"},
    "_reference": {"_backends"},
    "_theory": {"_engine"},
    "_equations": _BELOW_EQUATIONS,
    "_solver": set(),
    "_molecule": {"_reference", "_backends"},
    "_driver": _BELOW_DRIVER,
    "_carry": {"_molecule", "_reference"},
    "_gradient": _BELOW_DRIVER | {"_driver"},
    "_scan": _BELOW_FRONT_DOORS,
    "_structure": _BELOW_FRONT_DOORS,
}
EVERYWHERE = {"_arrays", "_errors", "_files"}

# These layers know no chemistry program and no file format: they import these libraries alone.
PURE = {"_engine", "_equations", "_solver", "_theory"}
NUMERICAL = {"numpy", "scipy"}
# Each of these libraries is known only to the modules whose names start so.
CONFINED = {
    "click": ("_cli",),
    "rich": ("_cli",),
    "cuda": ("_backends.cuda",),
    "cupy": ("_backends.cuda",),
    "cupyx": ("_backends.cuda",),
    "cupy_backends": ("_backends.cuda",),
    "mpi4py": ("_backends.mpi", "_cli"),
    "block2": ("_reference.adapters",),
    "pyblock2": ("_reference.adapters",),
    "matplotlib": ("_files", "_scan"),
    "iodata": ("_files", "_molecule"),
    "geometric": ("_structure",),
}
OPTIONAL = {"block2", "click", "cupy", "geometric", "iodata", "matplotlib", "mpi4py"}


def _name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def _imports(tree):
    """Every import, be it in a function, for type checking alone or by `import_module`."""
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level):
                assert level == 0, "imports are absolute"
                yield from (f"{module}.{alias.name}" for alias in names)
            case ast.Call(
                ast.Name("import_module") | ast.Attribute(attr="import_module"),
                [ast.Constant(name)],
            ):
                yield name


TREES = {_name(path): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
IMPORTS = {module: set(_imports(tree)) for module, tree in TREES.items()}
LAYERS = sorted(
    {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("*/*.py")} - {"_cli", "_kernels"}
)


def imported_by(layer):
    inside = [names for module, names in IMPORTS.items() if f"{module}.".split(".")[1] == layer]
    return set().union(*inside)


def defining_module(name):
    while name not in TREES:
        name = name.rpartition(".")[0]
    return name


def ambiguous(names_and_places):
    places = defaultdict(list)
    for name, place in names_and_places:
        places[name].append(place)
    return {name: found for name, found in places.items() if len(found) > 1}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    assert layer in ALLOWED, "a new folder needs its place among the layers"
    used = {name.split(".")[1] for name in imported_by(layer) if name.startswith("ctgpu.")}
    assert used
    assert used <= ALLOWED[layer] | EVERYWHERE | {layer}


def test_imports_form_no_circle():
    graph = {
        module: {defining_module(name) for name in names if name.split(".")[0] == "ctgpu"}
        for module, names in IMPORTS.items()
    }
    assert "ctgpu._api" in graph["ctgpu"]
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


@pytest.mark.parametrize("layer", sorted(PURE))
def test_the_numerical_layers_know_only_numerical_libraries(layer):
    libraries = {name.split(".")[0] for name in imported_by(layer)} - sys.stdlib_module_names
    assert "ctgpu" in libraries
    assert libraries <= NUMERICAL | {"ctgpu"}


def test_special_libraries_stay_in_their_modules():
    assert "cupy" in imported_by("_backends")
    strays = {
        (module, library)
        for module, names in IMPORTS.items()
        for library in {name.split(".")[0] for name in names} & CONFINED.keys()
        if not module.removeprefix("ctgpu.").startswith(CONFINED[library])
    }
    assert not strays


def test_no_module_name_has_two_meanings():
    assert not ambiguous((module.split(".")[-1].lstrip("_"), module) for module in TREES)


def test_no_class_name_has_two_meanings():
    assert not ambiguous(
        (node.name, module)
        for module, tree in TREES.items()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    )


def test_importing_ctgpu_loads_nothing_optional():
    code = "import sys, ctgpu; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "ctgpu" in run.stdout.split()
    assert not OPTIONAL & set(run.stdout.split())
