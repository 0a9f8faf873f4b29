"""The shape of the package: imports go only down, lazy ones included."""

import ast
import graphlib
import importlib.util

from support import ROOT

# From the top. Those in one string may import each other.
LAYERS = [
    "__init__ __main__ cli",
    "solver pseudoinverse spectral eigen least_squares lending modes plot gallery",
    "interop",
    "driver",
    "nullspace",
    "methods",
    "preconditioners",
    "engines factorisations",
    "operators",
    "sparse",
    "core",
    "result",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "minares_gpu").rglob("*.py")
}


def nodes(name):
    return ast.walk(ast.parse(PATHS[name].read_text(encoding="utf-8")))


def imports(name):
    package, found = name if PATHS[name].stem == "__init__" else name.rpartition(".")[0], set()
    for node in nodes(name):
        if isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            found |= {
                f"{source}.{one.name}" if f"{source}.{one.name}" in PATHS else source for one in node.names
            }
        elif isinstance(node, ast.Import):
            found |= {one.name for one in node.names}
    return found & PATHS.keys()


def depth(name):
    return DEPTH[[*name.split("."), "__init__"][1]]


def test_imports_go_only_down():
    assert [(name, other) for name in PATHS for other in imports(name) if depth(other) < depth(name)] == []


def test_no_modules_import_each_other_in_a_circle():
    order = list(graphlib.TopologicalSorter({name: imports(name) for name in PATHS}).static_order())
    assert order.index("minares_gpu.core.space") < order.index("minares_gpu.solver")


def test_no_import_is_hidden_in_a_string():
    hiding = {name for name in PATHS for node in nodes(name) if getattr(node, "attr", "") == "import_module"}
    assert hiding == {"minares_gpu"}  # the public names, which load on first use


def test_only_the_preconditioners_test_their_own_names():
    names = {"amg", "saddle", "direct", "ldl", "equilibrate", "jacobi"}
    for name in PATHS:
        compared = [part for node in nodes(name) if isinstance(node, ast.Compare) for part in ast.walk(node)]
        assert not names & {part.value for part in compared if isinstance(part, ast.Constant)}, name
