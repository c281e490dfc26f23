"""The supported names are those that the manual lists, and our own examples use no others."""

import ast
import functools
import importlib
import pkgutil
import re
from pathlib import Path

import metaweb_utils
from metaweb_utils.runner.catalogue import all_notebooks
from project import function_list

DOCS = Path(__file__).parents[2] / "docs"


@functools.cache
def listed():
    manual = "\n".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    rows = re.findall(r"^\| `(metaweb_utils[\w.]*)` \|([^|]*)\|", manual, re.M)
    return {module: set(re.findall(r"`(\w+)`", names)) for module, names in rows}


def test_the_manual_lists_every_export():
    found = pkgutil.walk_packages(metaweb_utils.__path__, "metaweb_utils.")
    modules = [metaweb_utils, *(importlib.import_module(module.name) for module in found)]
    assert {m.__name__: set(m.__all__) for m in modules if hasattr(m, "__all__")} == listed()


def test_the_list_of_functions_has_todays_signatures():
    stale = "run `python tests/project/function_list.py` to renew it"
    assert function_list.PAGE.read_text(encoding="utf-8") == function_list.page(), stale


def names_used(code):
    """Each (module, name) of ours that the code imports, or reaches through a module."""
    nodes, modules = list(ast.walk(ast.parse(code))), {"mw": "metaweb_utils"}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("metaweb_utils"):
            for alias in node.names:
                if (whole := f"{node.module}.{alias.name}") in listed():
                    modules[alias.asname or alias.name] = whole
                else:
                    yield node.module, alias.name
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in modules:
            yield modules[node.value.id], node.attr


def test_the_notebooks_and_the_manual_use_only_supported_names():
    programs = [
        "\n".join(cell["source"] for cell in notebook.cells if cell["cell_type"] == "code")
        for notebook in all_notebooks()
    ]
    for page in DOCS.glob("*.md"):
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
        programs.append("\n".join(blocks))
    used = {pair for code in programs for pair in names_used(code)}
    assert ("metaweb_utils.adaptive_hybrid", "persistence") in used
    assert used <= {(module, name) for module, names in listed().items() for name in names}
