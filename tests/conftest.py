import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from pipelines.cli import main
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.sample import sample_prefix
from rulesel_core.translation.language_model import estimate
from tests.helpers import CHECKOUT
from tests.helpers.every_output import write_parts


@pytest.fixture(scope="session")
def shared_data():
    """The folder with `corpora/` and `reference/`, which are not part of the project."""
    folder = Path(os.environ.get("RULESEL_DATA", CHECKOUT.parent / "shared"))
    if not (folder / "corpora").is_dir():
        pytest.skip(f"needs the real corpora and reference results: {folder} has none; set RULESEL_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def sample_prefixes():
    """The bundled sample: a prefix for each of "train", "dev" and "test"."""
    return {split: sample_prefix(split) for split in SPLITS}


@pytest.fixture(scope="session")
def sample_dataset(sample_prefixes, tmp_path_factory):
    """The path of the sample's dataset, with default settings. Copy it before changing it."""
    dataset = str(tmp_path_factory.mktemp("sample") / "dataset")
    corpus = [word for split, prefix in sample_prefixes.items() for word in (f"--{split}", prefix)]
    assert main(["generate", *corpus, "--langs", "fr-en", "--out", dataset]) == 0
    return dataset


@pytest.fixture(scope="session")
def sample_model(sample_dataset, tmp_path_factory):
    """The path of a model trained on `sample_dataset` with default settings. Copy it before changing it."""
    model = str(tmp_path_factory.mktemp("sample") / "model")
    assert main(["train", sample_dataset, "--out", model]) == 0
    return model


@pytest.fixture(scope="session")
def sample_language_model(sample_prefixes, tmp_path_factory):
    """The path of a trigram model of the sample's English."""
    pytest.importorskip("kenlm")
    path = tmp_path_factory.mktemp("sample") / "en.arpa"
    estimate(map(str.split, Path(sample_prefixes["train"] + ".en").read_text().splitlines()), path, 3)
    return str(path)


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """What `rulesel demo --out demo` gives: `.folder` and `.output`. Copy the folder before changing it."""
    parent = tmp_path_factory.mktemp("demo")
    command = [sys.executable, "-m", "pipelines", "demo", "--out", "demo"]
    output = subprocess.run(command, cwd=parent, stdout=subprocess.PIPE, text=True, check=True).stdout
    return SimpleNamespace(folder=parent / "demo", output=output)


@pytest.fixture
def small_corpus(tmp_path, monkeypatch):
    """Work in a new folder that has `corpus/train`, `dev` and `test`: 60, 8 and 8 pairs of the sample."""
    shutil.copytree(CHECKOUT / "tests/released/example/corpus", tmp_path / "corpus")
    monkeypatch.chdir(tmp_path)
    return {"train": "corpus/train", "dev": "corpus/dev", "langs": "fr-en"}


@pytest.fixture(scope="session")
def small_parts(tmp_path_factory):
    return write_parts(tmp_path_factory.mktemp("parts"))


@pytest.fixture
def among_small_parts(small_parts, tmp_path, monkeypatch):
    """Work in a new folder that has a small `corpus`, `raw` text, a `dataset`, a `model` and a `system`."""
    monkeypatch.chdir(shutil.copytree(small_parts, tmp_path / "here"))
