"""The folders keep their order, and nothing imports in a circle. Late imports, `cimport`s and stubs count too."""

import re
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.helpers import CHECKOUT

# Lowest first; `docs/architecture.md` lists them. The parts of one layer do not import each other.
LAYERS = {
    "rulesel_core": [
        "__init__",
        "base",
        "kernels",
        "corpus",
        "prepare rules",
        "dataset",
        "features",
        "batches generation words",
        "model",
        "scoring",
        "export",
        "translation",
        "experiment",
        "report sample",
    ],
    "pipelines": [
        "__init__",
        "runners",
        "runner shuffle steps annotate train",
        "matches label_vectors",
        "generate",
        "generation_run",
        "workflows",
        "commands stopping",
        "cli",
        "__main__",
    ],
    "rulesel": ["beam", "__init__ __main__"],
}
HEIGHTS = {
    (package, part): (above, height)
    for above, (package, layers) in enumerate(LAYERS.items())
    for height, layer in enumerate(layers)
    for part in layer.split()
}

STATEMENT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?c?import +(\([^)]*\)|.*)", re.MULTILINE)
NAMED_IN_A_STRING = re.compile(r"\"((?:rulesel_core|pipelines)(?:\.\w+)+)[:\"]")  # for `import_module`
CLASS = re.compile(r"^(?:cdef )?(?:class|struct) ([A-Z]\w*)", re.MULTILINE)


def sources(root):
    """The text of each module. A kernel's .pyx, .pxd and .pyi are one module, and `__init__` is one of its folder."""
    texts = defaultdict(str)
    for package in LAYERS:
        for path in (root / package).rglob("*"):
            if path.suffix in (".py", ".pyi", ".pyx", ".pxd"):
                texts[path.relative_to(root).with_suffix("").parts] += path.read_text("utf-8") + "\n"
    return dict(texts)


def imported_names(module, text):
    for origin, names in STATEMENT.findall(text):
        dots = len(origin) - len(origin.lstrip("."))
        parents = [*(module[:-dots] if dots else ()), *filter(None, origin.split("."))]
        for name in re.findall(r"([\w.]+)(?: as \w+)?", re.sub("#.*", "", names)):
            yield (*parents, *name.split("."))
    for name in NAMED_IN_A_STRING.findall(text):
        yield tuple(name.split("."))


def imports(texts):
    """(importer, imported) among our modules."""
    pairs = set()
    for module, text in texts.items():
        for name in imported_names(module, text):
            meant = (name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__"))
            pairs.update([(module, other) for other in meant if other in texts][:1])
    return {(module, other) for module, other in pairs if module != other}


def circle(pairs):
    """Within each folder, its files and folders must be in some order. Then no circle can cross folders either."""
    order = TopologicalSorter()
    for module, other in pairs:
        depth = next(at for at, (one, two) in enumerate(zip(module, other, strict=False), 1) if one != two)
        order.add(".".join(module[:depth]), ".".join(other[:depth]))
    try:
        order.prepare()
    except CycleError as error:
        return error.args[1]
    return []


def upward(pairs):
    unplaced = {module[:2] for pair in pairs for module in pair} - set(HEIGHTS)
    assert not unplaced, "give these a place in LAYERS"
    return sorted(
        f"{'.'.join(module)} imports {'.'.join(other)}"
        for module, other in pairs
        if module[:2] != other[:2] and HEIGHTS[other[:2]] >= HEIGHTS[module[:2]]
    )


@pytest.fixture(scope="module")
def texts():
    return sources(CHECKOUT)


def test_each_layer_imports_only_those_below_it(texts):
    assert upward(imports(texts)) == []


def test_no_files_or_folders_import_each_other_in_a_circle(texts):
    assert circle(imports(texts)) == []


@pytest.mark.parametrize(("library", "folder"), [("apache_beam", "pipelines/"), ("argparse", "pipelines/commands/")])
def test_a_library_stays_in_its_folder(texts, library, folder):
    users = [
        "/".join(module)
        for module, text in texts.items()
        if any(name[0] == library for name in imported_names(module, text))
    ]
    assert users and [user for user in users if not user.startswith(folder)] == []


def test_the_manual_lists_the_layers_in_their_order():
    page = (CHECKOUT / "docs/architecture.md").read_text("utf-8")
    for package in ("pipelines", "rulesel_core"):
        table = page.split(f"| In `{package}` |")[1].split("\n\n")[0]
        listed = [set(re.findall(r"`(\w+)(?:/|\.py)`", row.split("|")[1])) for row in table.splitlines()[2:]]
        layers = [set(layer.split()) - {"runner"} for layer in LAYERS[package] if "__" not in layer]  # an old name
        assert listed == layers[::-1]


def test_no_test_imports_another():
    for path in (CHECKOUT / "tests").rglob("*.py"):
        names = imported_names(path.relative_to(CHECKOUT).parts, path.read_text("utf-8"))
        assert [name for name in names if name[0] == "tests" and any(p.startswith("test_") for p in name)] == [], path


def test_no_two_classes_have_one_name(texts):
    homes = defaultdict(set)
    for module, text in texts.items():
        for name in CLASS.findall(text):
            homes[name].add("/".join(module))
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("low.py", "from rulesel_core.model import high"),
        ("low.py", "import os, rulesel_core.model.high as high"),
        ("low.py", "def late():\n    from rulesel_core.model.high import Thing"),
        ("low.py", "if TYPE_CHECKING:\n    from ..model import (\n        high,  # why\n    )"),
        ("low.py", 'import_module("rulesel_core.model.high")'),
        ("low.pxd", "from rulesel_core.model.high cimport Thing"),
        ("low.pyx", "cimport rulesel_core.model.high"),
        ("low.pyi", "from rulesel_core.model.high import Thing"),
    ],
)
def test_every_kind_of_import_is_seen(tmp_path, file, text):
    """The circle is between the folders alone: `high` does not import `low`."""
    files = {f"dataset/{file}": text, "dataset/other.py": "", "model/high.py": "from rulesel_core.dataset import other"}
    for name, content in files.items():
        (tmp_path / "rulesel_core" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "rulesel_core" / name).write_text(content)
    pairs = imports(sources(tmp_path))
    assert upward(pairs) == ["rulesel_core.dataset.low imports rulesel_core.model.high"]
    assert set(circle(pairs)) == {"rulesel_core.dataset", "rulesel_core.model"}
