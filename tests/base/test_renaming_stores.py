"""Remote file systems that show a file while it is written, and that keep empty folders."""

import os

import pytest

from pipelines.cli import main
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.folder_kinds import DATASET
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.corpus.naming import expand
from tests.helpers.hdfs_stand_in import hdfs_folder
from tests.helpers.same_dataset import assert_same_dataset


def test_a_reader_sees_the_old_file_until_the_new_one_is_whole(tmp_path, monkeypatch):
    url = hdfs_folder(tmp_path, monkeypatch) + "/file"
    storage.write_bytes(url, b"old")
    with storage.create(url) as stream:
        stream.write(b"x" * (17 << 20))
        assert (tmp_path / "file").read_bytes() == b"old"
    assert [path.stat().st_size for path in tmp_path.iterdir()] == [17 << 20]


@pytest.mark.parametrize("refuses", [False, True], ids=["as WebHDFS", "as SMB"])
def test_a_rename_that_does_not_replace(tmp_path, monkeypatch, refuses):
    def mv(self, old, new):
        if not os.path.exists(new):
            os.rename(old, new)
        elif refuses:
            raise FileExistsError(new)

    url = hdfs_folder(tmp_path, monkeypatch, mv=mv) + "/file"
    for data in (b"old", b"new"):
        storage.write_bytes(url, data)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"]


def test_a_rename_that_fails_in_silence_is_an_error(tmp_path, monkeypatch):
    url = hdfs_folder(tmp_path, monkeypatch, mv=lambda self, old, new: None) + "/file"
    with pytest.raises(UsageError, match="did not rename"):
        storage.write_bytes(url, b"new")
    assert list(tmp_path.iterdir()) == []


def test_a_file_system_that_cannot_rename_is_not_written(tmp_path):
    (tmp_path / "empty.zip").write_bytes(b"PK\5\6" + bytes(18))
    with pytest.raises(UsageError, match="cannot rename"):
        storage.write_bytes(f"zip://file::{tmp_path}/empty.zip", b"x")


def test_empty_folders_are_not_in_the_way_but_a_file_in_them_is(tmp_path, monkeypatch):
    url = hdfs_folder(tmp_path, monkeypatch)
    for name in ("train/deep", "scratch/a/b"):
        (tmp_path / name).mkdir(parents=True)
    OutputFolder(url, DATASET).check()
    (tmp_path / "scratch/a/b/mine").touch()
    with pytest.raises(UsageError, match="is not empty"):
        OutputFolder(url, DATASET).check()


def test_a_pattern_keeps_its_name_node(tmp_path, monkeypatch):
    url = hdfs_folder(tmp_path, monkeypatch)
    for name in ("a2.fr", "a10.fr"):
        (tmp_path / name).touch()
    assert expand([f"{url}/a*.fr"]) == [f"{url}/a2.fr", f"{url}/a10.fr"]


@pytest.mark.slow
def test_generate_twice_on_hdfs(small_corpus, tmp_path, monkeypatch):
    url, flags = hdfs_folder(tmp_path, monkeypatch), ["--langs", "fr-en", "--max-span", "4", "--workers", "1"]
    assert main(["generate", "--train", "corpus/train", *flags, "--out", "local"]) == 0
    for again in ([], ["--overwrite"]):
        assert main(["generate", "--train", f"{url}/corpus/train", *flags, "--out", f"{url}/remote", *again]) == 0
    assert_same_dataset(f"{url}/remote", "local")
    files = [{path.relative_to(top) for path in top.rglob("*") if path.is_file()} for top in tmp_path.glob("[lr]*")]
    assert len(files[0]) == len(files[1]) and not [path for path in files[0] | files[1] if "partial" in path.name]
