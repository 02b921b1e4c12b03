"""Imports run one way: down the layers, and never in a ring."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "jaxce"
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def layers():
    """From the table on the contributors' page, top first, so that the page cannot go stale."""
    page = (ROOT / "docs" / "contributing.md").read_text()
    table = page.partition("## Layout")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    names = [name for cell in cells for name in re.findall(r"`([\w/.]+)`", cell)]
    return ["jaxce." + name.removesuffix(".py").strip("/").replace("/", ".") for name in names]


def imports_of(module):
    """The package's modules that this one imports anywhere, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return (found & FILES.keys()) - {module}


def depth(module):
    ranks = [n for n, layer in enumerate(layers()) if f"{module}.".startswith(f"{layer}.")]
    if module == "jaxce":
        return layers().index("jaxce.__init__")
    assert ranks, f"{module} is in no layer of docs/contributing.md"
    return ranks[0]


def test_every_layer_of_the_page_exists():
    assert {layer for layer in layers() if layer not in FILES} == {"jaxce.__init__"}


def test_imports_run_down_the_layers():
    modules = FILES.keys() - {"jaxce.workflow"}
    pairs = [(module, other) for module in modules for other in imports_of(module)]
    assert len(pairs) > 500
    assert not [(module, other) for module, other in pairs if depth(other) < depth(module)]


def test_no_modules_import_each_other_in_a_ring():
    graphlib.TopologicalSorter({module: imports_of(module) for module in FILES}).prepare()


@pytest.mark.parametrize(("layer", "unseen"), [("solve", "covariance"), ("io", "grid")])
def test_a_layer_does_not_see_what_is_none_of_its_business(layer, unseen):
    own = [module for module in FILES if module.startswith(f"jaxce.{layer}.")]
    seen = {other for module in own for other in imports_of(module)}
    assert own and not [other for other in seen if other.startswith(f"jaxce.{unseen}")]
