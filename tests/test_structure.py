"""Imports point down, and the public namespace holds only what the manual lists."""

import ast
import inspect
import sys
from pathlib import Path

import pytest

import xr_spatialqr
from xr_spatialqr.accessor import SpatialQuantileAccessor

PACKAGE = Path(xr_spatialqr.__file__).parent
# What each part may import from the package. The three small top-level modules serve all.
SHARED = {"atomic", "extras", "notices"}
BELOW = {"core": set(), "stats": {"core"}, "raster": {"core"}}
BELOW["models"] = {"raster", "stats", "core"}
BELOW |= {name: {"models", *BELOW["models"]} for name in ("plot", "datasets", "files")}
BELOW["files"] |= {"datasets", "plot"}
BELOW |= {name: set() for name in SHARED}
FOREIGN = {"core": {"numba", "llvmlite", "numpy"}, "stats": {"numpy", "scipy"}}


def imports_of(path):
    """Yield each imported module's name, and whether the import waits for a call."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from ((f"{node.module}.{n.name}", node not in tree.body) for n in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, node not in tree.body) for alias in node.names)


@pytest.mark.parametrize("layer", sorted(BELOW))
def test_imports_point_down(layer):
    paths = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert paths
    for path in paths:
        for name, late in imports_of(path):
            top, part = [*name.split("."), ""][:2]
            if top == PACKAGE.name:
                upward_plot = layer == "models" and part == "plot" and late
                allowed = part in {layer, *SHARED, *BELOW[layer]} or upward_plot
            else:
                allowed = top in FOREIGN.get(layer, {top}) or top in sys.stdlib_module_names
                allowed &= top != "dask" or layer in ("raster", "files")
                allowed &= top != "numba" or layer == "core"
            assert allowed, f"{path.relative_to(PACKAGE)} imports {name}"


def test_only_the_documented_names_are_public():
    models = {"LocalModel", "VaryingModel", "AdditiveModel", "FunctionalModel"}
    assert set(xr_spatialqr.__all__) == {*models, "datasets", "load", "plot"}
    assert {n for n in dir(xr_spatialqr) if not n.startswith("_")} == set(xr_spatialqr.__all__)
    assert set(xr_spatialqr.plot.__all__) == {"bands", "anomalies", "filled", "autonormal"}
    fields = {"nonlinear_field", "autonormal_field", "gaussian_field"}
    assert set(xr_spatialqr.datasets.__all__) == {"load", *fields}


def test_no_module_imports_the_private_names_of_another():
    borrowers = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        for name, _ in imports_of(path)
        if name.startswith(PACKAGE.name) and "._" in name
    }
    assert not borrowers


def test_every_public_function_has_an_example():
    models = [getattr(xr_spatialqr, name) for name in xr_spatialqr.__all__ if "Model" in name]
    owners = [xr_spatialqr, xr_spatialqr.plot, xr_spatialqr.datasets, SpatialQuantileAccessor]
    documented = {
        f"{owner.__name__}.{name}": "Examples\n--------\n>>> " in (inspect.getdoc(function) or "")
        for owner in (*owners, *models)
        for name, function in inspect.getmembers(owner, inspect.isfunction)
        if not name.startswith("_")
    }
    assert {"LocalModel.predict", "SpatialQuantileAccessor.fit"} <= documented.keys()
    assert [name for name, has_example in documented.items() if not has_example] == []
