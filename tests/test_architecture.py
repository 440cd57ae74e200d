"""The rules of docs/architecture.md that the linters cannot hold."""

import ast
import graphlib
import re

import grimp
from support import ROOT


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("crawler_env", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # A circle is an error.
    assert order.index("crawler_env.physics.step") < order.index("crawler_env.envs.vector")


def test_no_module_imports_a_private_name():
    sources = [*(ROOT / "crawler_env").rglob("*.py"), *(ROOT / "validation").glob("*.py")]
    private = [
        f"{path.name}: {alias.name}"
        for path in sources
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name.startswith("_")
    ]
    assert private == []


def test_no_library_error_names_only_a_flag():
    """An error writes `argument`, and a command turns that into its flag."""
    folders = ("analysis", "bodies", "bullet", "envs", "learn", "search", "studies", "view")
    flagged = [
        f"{path.name}: {text.value}"
        for folder in folders
        for path in (ROOT / "crawler_env" / folder).rglob("*.py")
        for call in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(call, ast.Call) and re.search(r"Error$|^checks\.", ast.unparse(call.func))
        for text in ast.walk(call)
        if isinstance(text, ast.Constant) and re.search(r"(^|\W)--(\w|$)", str(text.value))
    ]
    assert flagged == []
