"""The shape of the package. `make lint` checks the order of its imports."""

import ast
import graphlib
from collections import Counter

from tests.support import ROOT


def imports_of(path, modules):
    """Return the modules that a file imports: at the top, inside functions or for typing alone."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in modules else node.module for name in names}
    return found & modules.keys()


def test_no_modules_import_each_other():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "bvarjax").rglob("*.py")
    }
    graph = {name: imports_of(path, modules) for name, path in modules.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules) > 100


def test_only_three_modules_lie_loose():
    loose = {path.stem for path in (ROOT / "bvarjax").glob("*.py")}
    assert loose == {"__init__", "__main__", "datasets"}


def test_no_folder_is_crowded_and_each_name_means_one_thing():
    paths = [path for path in (ROOT / "bvarjax").rglob("*.py") if path.stem != "__init__"]
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in paths)
    classes = [x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef)]
    assert max(Counter(path.parent for path in paths).values()) <= 15
    for names in ([path.name for path in paths], classes):
        assert not [name for name, count in Counter(names).items() if count > 1]
