import ast
from pathlib import Path

import gbc_cli

PACKAGE = Path(gbc_cli.__file__).parent

# A part may import those on later lines.
LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "pipelines",
    "io backends",
    "figures",
    "method alignment",
    "backends.base",  # the protocol that the method is written against
    "preprocess phantoms",
    "io.frames",  # the protocol that the corrections are written against
    "geometry",
    "config",
    "text resources",
    "errors units progress cache version",
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer.split()}


def part_of(names):
    return module if (module := ".".join(names[:2])) in DEPTH else names[0]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            package, *inner = name.split(".")
            if package == "gbc_cli":
                yield part_of(inner or ["__init__"])


def test_imports_point_one_way():
    wrong = set()
    for path in PACKAGE.rglob("*.py"):
        own = part_of(path.relative_to(PACKAGE).with_suffix("").parts)
        assert own in DEPTH, f"give {own} a place in LAYERS"
        for part in imported_parts(path):
            same_package = part.split(".")[0] == own.split(".")[0]
            if not same_package and DEPTH.get(part, DEPTH["__init__"]) <= DEPTH[own]:
                wrong.add(f"{path.relative_to(PACKAGE)} imports {part}")
    assert not wrong


def test_every_public_name_resolves():
    assert all(callable(getattr(gbc_cli, name)) for name in gbc_cli.__all__ if name[0] != "_")
    assert not hasattr(gbc_cli, "nothing")
