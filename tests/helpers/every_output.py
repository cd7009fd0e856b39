"""Each command that writes, on a small corpus. The commands run in a copy of the folder that `write_parts` fills."""

import contextlib
import importlib
import importlib.util
import re
import shutil
from pathlib import Path

import pytest

from pipelines.cli import COMMANDS, main
from rulesel_core.base import storage
from tests.helpers import CHECKOUT

CORPUS = "--train corpus/train --dev corpus/dev --langs fr-en --max-span 4 --workers 1"
LEARNING = "--learner softmax --bits 10 --passes 3 --workers 1"
TUNING = "--train corpus/train --dev corpus/dev --lm-order 2 --n-best 5 --iterations 2"

FORMS = {
    "demo": ["--out out"],
    "run": [f"{CORPUS} {LEARNING} --out out"],
    "prepare": ["--train raw/train --langs fr-en --workers 1 --out out"],
    "check": [f"{CORPUS} --rejected out/rejected"],
    "generate": [f"{CORPUS} --out out"],
    "train": [f"dataset {LEARNING} --out out", "dataset --bits 10 --passes 1 --workers 1 --out out"],
    "export": [f"dataset --format {form}" for form in ("vw --out out/x", "moses --out out/x", "moses --out out/")],
    "score": [f"model --source corpus/dev.fr {form}" for form in ("--out out/x", "--format moses --out out")],
    "tune": [f"dataset --model model {TUNING} --out out"],
    "translate": ["system --source corpus/dev.fr --out out/x --n-best 2 --n-best-file out/lists"],
    "pack": ["system --out out"],
    "experiment": [f"dataset --systems LexGlob {LEARNING} --bleu {TUNING} --test corpus/test --no-ter --out out"],
    "report": ["dataset model --out out/x"],
}
_NEEDS = {"prepare": "eflomal", "tune": "kenlm", "translate": "kenlm", "pack": "kenlm", "experiment": "sacrebleu"}


def writing_commands():
    """By the program's own list: those that have a setting for an output."""
    settings = {name: importlib.import_module(f"pipelines.commands.{name}").COMMAND.settings for name in COMMANDS}
    return [name for name in COMMANDS if {"out", "overwrite"} & settings[name].keys()]


def words_of(command, form=0):
    if command in _NEEDS:
        pytest.importorskip(_NEEDS[command])
    return [command, *FORMS[command][form].split()]


def write_parts(folder):
    for name in ("corpus", "raw"):
        shutil.copytree(CHECKOUT / "tests/released/example" / name, folder / name)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for command, out in [("generate", "dataset"), ("train", "model"), ("tune", "system")]:
            if command != "tune" or importlib.util.find_spec("kenlm"):
                assert main([*words_of(command)[:-1], out]) == 0
    return folder.rename(f"{folder}-moved")  # so that a copy's system takes the parts that were copied with it


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def fill(folder, files):
    """Make `folder` hold just these."""
    shutil.rmtree(folder, ignore_errors=True)
    for name, data in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(data)


def interrupted(words, pattern):
    """Run a command until Ctrl-C comes, as it begins to write a file whose path matches."""
    create = storage.create

    @contextlib.contextmanager
    def interrupting(url):
        with create(url) as stream:
            if re.search(pattern, url):
                raise KeyboardInterrupt
            yield stream

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage, "create", interrupting)
        assert main(words) == 130
