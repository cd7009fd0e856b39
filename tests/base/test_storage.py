import gc
import io
import random
import sys
import threading
import uuid
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rulesel_core.base import object_streams, storage, stores
from rulesel_core.base.errors import UsageError
from rulesel_core.base.folder_kinds import GRAMMARS
from rulesel_core.base.outputs import OutputFolder
from tests.helpers import CHECKOUT
from tests.helpers.hdfs_stand_in import hdfs_folder

PART = 1 << 18  # the smallest part of an upload that Cloud Storage takes


@pytest.fixture(params=["path", "file", "memory", "gs", "s3", "hdfs"])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.setattr(object_streams, "ONE_REQUEST_BYTES", PART)
    if request.param == "s3":
        monkeypatch.setattr(object_streams, "ONE_REQUEST_BYTES", 5 << 20)  # its smallest part
        return request.getfixturevalue("s3_bucket") + "/folder"
    if request.param == "hdfs":
        return hdfs_folder(tmp_path, monkeypatch)
    if request.param == "gs":
        return request.getfixturevalue("emulator").url + "/folder"
    return {"path": str(tmp_path), "file": f"file://{tmp_path}", "memory": f"memory://{uuid.uuid4()}"}[request.param]


@pytest.mark.parametrize("size", [0, 1, PART - 1, PART, 3 * PART, 3 * PART + 5])
def test_bytes_come_back(folder, size):
    data, url = random.Random(size).randbytes(size), storage.join(folder, "new", "a b#é%41.bin")
    with storage.create(url) as stream:
        for start in range(0, size, 100_000):
            stream.write(data[start : start + 100_000])
    assert (storage.read_bytes(url), storage.size(url)) == (data, size)
    with storage.open_binary(url) as stream:
        stream.seek(size // 2)
        assert stream.read(7) + stream.read() == data[size // 2 :]


@pytest.mark.parametrize("data", [b"a\r", b"\r\n", b"a\n", b"\n\nFrom x\r\r\n"])
def test_line_ends_come_back(folder, data):
    storage.write_bytes(f"{folder}/file", data)
    assert storage.read_bytes(f"{folder}/file") == data


def test_any_seeks_and_reads_give_the_files_bytes(folder):
    chance = random.Random(1)
    expected = io.BytesIO(data := chance.randbytes(200_000))
    storage.write_bytes(f"{folder}/file", data)
    with storage.open_binary(f"{folder}/file") as stream:
        for _ in range(60):
            if chance.random() < 0.4:
                place = max(0, expected.tell() + chance.choice([-(10**6), -30_000, -9000, -1, 9000, 30_000]))
                stream.seek(expected.seek(min(place, len(data))))
            count = chance.choice([0, 1, 1000, 9000, 20_000, 70_000, -1])
            assert (stream.read(count), stream.tell()) == (expected.read(count), expected.tell())


def test_parquet_comes_back(folder):
    table = pa.table({"number": range(200_000)})
    with storage.create(f"{folder}/part.parquet") as stream:
        pq.write_table(table, stream, row_group_size=50_000)
    with storage.open_binary(f"{folder}/part.parquet") as stream:
        assert pq.ParquetFile(stream).read_row_group(2) == table.slice(100_000, 50_000)


@pytest.mark.parametrize("size", [10, 3 * PART])
def test_a_failed_write_leaves_the_old_file(folder, size):
    url = f"{folder}/file"
    storage.write_bytes(url, b"old")
    with pytest.raises(KeyboardInterrupt), storage.create(url) as stream, io.TextIOWrapper(stream) as text:
        text.write("x" * size)
        raise KeyboardInterrupt
    del stream, text
    gc.collect()
    assert (storage.read_bytes(url), storage.names_in(folder)) == (b"old", ["file"])


def clear(url):
    with OutputFolder(url, GRAMMARS) as claimed:
        claimed.clear()


def test_listing_and_removing(folder):
    for run, names in {"run1": ["a", "deep/b"], "run10": ["a"], "run[1]": ["a"]}.items():
        with OutputFolder(f"{folder}/{run}", GRAMMARS):
            for name in names:
                storage.write_bytes(f"{folder}/{run}/{name}", b"x")
    for name in ("run10/a.bak", "run10/a_results/b"):
        storage.write_bytes(f"{folder}/{name}", b"mine")
    assert storage.names_in(f"{folder}/run1") == ["a", "deep", GRAMMARS.file_list]
    clear(f"{folder}/run[1]")
    assert storage.exists(f"{folder}/run1/a") and not storage.exists(f"{folder}/run[1]/a")
    clear(f"{folder}/run1")
    clear(f"{folder}/run1")
    assert not storage.exists(f"{folder}/run1/deep/b") and set(storage.names_in(f"{folder}/run1")) <= {"deep"}
    assert storage.exists(f"{folder}/run10/a")
    clear(f"{folder}/run10")
    assert storage.names_in(f"{folder}/run10") == ["a.bak", "a_results"] and storage.exists(
        f"{folder}/run10/a_results/b"
    )


@pytest.mark.parametrize("use", [storage.read_bytes, storage.open_binary, storage.size])
def test_a_missing_file_is_named(folder, use):
    with pytest.raises(FileNotFoundError) as raised:
        use(f"{folder}/absent")
    assert raised.value.filename.endswith("/absent")


def test_what_another_worker_wrote_is_seen(emulator):
    storage.write_bytes(f"{emulator.url}/run/a", b"x")
    assert storage.names_in(f"{emulator.url}/run") == ["a"]
    other = pytest.importorskip("gcsfs.core").GCSFileSystem(token="anon", skip_instance_cache=True)
    other.pipe_file(f"{emulator.url}/run/b", b"x")
    assert storage.names_in(f"{emulator.url}/run") == ["a", "b"]


def test_removing_a_bucket_only_empties_it(emulator):
    with OutputFolder(emulator.url, GRAMMARS):
        storage.write_bytes(f"{emulator.url}/a/b", b"x")
    clear(emulator.url)
    assert storage.exists(emulator.url) and storage.names_in(emulator.url) == []


def test_transient_errors_are_retried(emulator, quick_retries, monkeypatch):
    monkeypatch.setattr(object_streams, "ONE_REQUEST_BYTES", PART)
    emulator.fail_every(3)
    for size in (5, 3 * PART + 5, 6, 7):
        data, url = random.Random(size).randbytes(size), f"{emulator.url}/run/{size}"
        with OutputFolder(f"{emulator.url}/run", GRAMMARS):
            storage.write_bytes(url, data)
        with storage.open_binary(url) as stream:
            assert stream.read() == data
    clear(f"{emulator.url}/run")
    assert not storage.exists(f"{emulator.url}/run")
    assert set(emulator.injected) == {(method, code) for method in ("GET", "POST", "DELETE") for code in (429, 503)}


@pytest.mark.parametrize("status", [401, 403, 503])
@pytest.mark.parametrize("use", [storage.exists, storage.is_file, storage.names_in, storage.read_bytes, clear])
def test_a_lasting_error_is_not_taken_for_an_absent_file(emulator, quick_retries, use, status):
    emulator.fault = lambda method, path: status
    with pytest.raises(UsageError, match=f"Cannot use {emulator.url}/run: .*credentials"):
        use(f"{emulator.url}/run")


def test_a_missing_bucket_is_named(emulator):
    with pytest.raises(FileNotFoundError, match="bucket: 'gs://absent/file'"):
        storage.write_bytes("gs://absent/file", b"x")


def test_a_request_without_an_answer_is_made_again(emulator, quick_retries, monkeypatch):
    storage.write_bytes(f"{emulator.url}/file", b"x")
    monkeypatch.setattr(stores, "SECONDS_OF_SILENCE", 1)
    emulator.stall_once = stall = threading.Event()
    try:
        assert storage.read_bytes(f"{emulator.url}/file") == b"x" and emulator.injected == {("GET", "stalled"): 1}
    finally:
        stall.set()


def test_cloud_storage_is_reached_without_grpc(emulator):
    """Whatever gcsfs's default class is: its gRPC channel would not survive a fork."""
    assert type(storage.filesystem(emulator.url)[0]) is pytest.importorskip("gcsfs.core").GCSFileSystem


@pytest.mark.parametrize("scheme, client, extra", [("gs", "gcsfs", "gcs"), ("s3", "s3fs", "s3")])
def test_a_missing_or_old_client_names_its_install_command(monkeypatch, scheme, client, extra):
    monkeypatch.setitem(sys.modules, client, None)
    with pytest.raises(UsageError, match=rf'pip install "\.\[{extra}\]"'):
        storage.filesystem(f"{scheme}://bucket/file")
    monkeypatch.setitem(sys.modules, client, SimpleNamespace(__version__="2025.3.0"))
    with pytest.raises(UsageError, match=f"pip install --upgrade {client}"):
        storage.filesystem(f"{scheme}://bucket/file")
    assert '"{}>={}.{}"'.format(client, *stores.OLDEST_CLIENT) in (CHECKOUT / "pyproject.toml").read_text()


def test_an_unknown_scheme_is_refused():
    with pytest.raises(UsageError, match="Cannot open nope://a"):
        storage.exists("nope://a")
