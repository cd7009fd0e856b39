"""Only the owner of outputs deletes or renames, and nothing that is read from a folder can be unpickled."""

import ast

import pytest

from tests.helpers import CHECKOUT

DELETING = {"unlink", "rmdir", "removedirs", "rmtree", "rename", "renames", "truncate", "rm", "rm_file", "mv", "delete"}
DELETING_IN_MODULES = {"os.remove", "os.replace", "shutil.move"}
UNPICKLING = {"pickle", "cloudpickle", "dill", "marshal", "shelve", "joblib"}
ALLOWED = {
    "rulesel_core/base/outputs.py": {"os.remove", "rmdir", "rm_file"},
    "rulesel_core/base/storage.py": {"os.replace", "os.remove", "mv", "rm_file"},  # to put a new file in place
    "rulesel_core/base/stores.py": {"mv"},  # only to see whether a file system has it
    "rulesel_core/base/children.py": {"pickle"},  # over a pipe to a child of ours
}


def offences(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and ast.unparse(node) != "np.delete":
            yield from {node.attr} & DELETING | {ast.unparse(node)} & DELETING_IN_MODULES
        elif isinstance(node, ast.Import):
            yield from {alias.name for alias in node.names} & UNPICKLING
        elif isinstance(node, ast.ImportFrom):
            yield from {node.module} & UNPICKLING | {alias.name for alias in node.names} & DELETING
            yield from {f"{node.module}.{alias.name}" for alias in node.names} & DELETING_IN_MODULES
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("np.load", "np.lib.format.read_array"):
            yield from ["np.load"] * ("allow_pickle=False" not in ast.unparse(node))


def test_no_other_code_deletes_renames_or_unpickles():
    paths = [
        path for package in ("rulesel", "rulesel_core", "pipelines") for path in (CHECKOUT / package).rglob("*.py")
    ]
    found = {path.relative_to(CHECKOUT).as_posix(): set(offences(path.read_text("utf-8"))) for path in paths}
    assert {name: some for name, some in found.items() if some} == ALLOWED


@pytest.mark.parametrize(
    "line",
    ["path.unlink()", "atexit.register(shutil.rmtree, a)", "from os import remove", "import pickle", "np.load(file)"],
)
def test_the_check_notices(line):
    assert list(offences(line))
