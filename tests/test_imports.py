"""The structure that docs/architecture.md describes. Imports inside functions count."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import gbc_cli

PACKAGE = Path(gbc_cli.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}

# A part may import those on later lines.
LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "commands",
    "live",
    "analysis",
    "jobs",
    "calibration",
    "scan",
    "phantoms figures",
    "methods io",
    "backends",
    "geometry",
    "config",
    "parallel",
    "system",
    "text",
    "errors version",
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer.split()}
# Slow to load, optional, or not on every system.
HEAVY = {"cupy", "cupyx", "numba", "mpi4py", "matplotlib", "zarr", "scipy", "h5py", "hdf5plugin"}
HEAVY |= {"tifffile", "imagecodecs", "PIL", "ruamel", "tqdm", "pydantic", "threadpoolctl"}
HEAVY |= {"fcntl", "msvcrt", "resource"}


def imports(tree):
    """Our own modules as they are named in MODULES, and libraries by their top-level names."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            top, _, inner = name.partition(".")
            while inner and inner not in MODULES:
                inner = inner.rpartition(".")[0]
            yield (inner or "__init__") if top == "gbc_cli" else f"{top} (library)"


GRAPH = {name: set(imports(tree)) for name, tree in MODULES.items()}


def reached(name):
    found, todo = set(), [name]
    while todo:
        found.add(latest := todo.pop())
        todo += GRAPH.get(latest, set()) - found
    return found


def within(package):
    return {name for name in MODULES if f"{name}.".startswith(f"{package}.")}


def test_packages_import_only_those_below_them():
    wrong = set()
    for name, imported in GRAPH.items():
        own = name.split(".")[0]
        assert own in DEPTH, f"give {own} a place in LAYERS"
        parts = {other.split(".")[0] for other in imported & set(MODULES)} - {own}
        wrong |= {f"{name} imports {part}" for part in parts if DEPTH[part] <= DEPTH[own]}
    assert not wrong


def test_no_module_is_in_a_circle():
    assert set(TopologicalSorter(GRAPH).static_order()) >= set(MODULES)


def test_the_engine_loads_no_method_even_indirectly():
    loaded = set().union(*map(reached, within("jobs"))) & within("methods")
    contract = ("base", "memory", "report", "sampling", "stages")
    assert loaded == {f"methods.{name}" for name in contract}


def test_the_trajectory_is_classified_only_where_a_scan_is_made():
    calling = {
        name for name, tree in MODULES.items() if "classify_trajectory(" in ast.unparse(tree)
    }
    makers = {"scan.opening", "scan.arrays"}
    without_a_scan = {"commands.phantom", "commands.projector"}
    assert calling == {"geometry.classification", *makers, *without_a_scan}


def test_only_the_commands_see_a_whole_config():
    seeing = {name for name, imported in GRAPH.items() if "config.schema" in imported}
    assert {name.split(".")[0] for name in seeing} <= {"__init__", "cli", "commands", "config"}


def test_an_import_inside_a_function_spares_a_heavy_library():
    heavy = {f"{name} (library)" for name in HEAVY}
    needless = {
        f"{name} imports {late}"
        for name, tree in MODULES.items()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for late in imports(function)
        if not reached(late) & heavy
    }
    assert not needless


def test_every_public_name_resolves():
    assert all(callable(getattr(gbc_cli, name)) for name in gbc_cli.__all__ if name[0] != "_")
    assert not hasattr(gbc_cli, "nothing")
