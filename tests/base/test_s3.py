"""What is particular to S3, on a real SeaweedFS. `test_storage.py` has what all stores share."""

import gc
import random

import psutil
import pytest

from pipelines.cli import main
from rulesel_core.base import object_streams, storage, stores
from rulesel_core.base.errors import UsageError
from rulesel_core.base.folder_kinds import GRAMMARS
from rulesel_core.base.outputs import OutputFolder

PART = 5 << 20  # the smallest that S3 takes


def on_each_reply(url, operation, call):
    storage.filesystem(url)[0].s3.meta.events.register(f"after-call.s3.{operation}", call)


def uploading(folder):
    return [url for url, _ in stores.open_uploads(folder)]


def test_the_server_uses_only_loopback(s3_server):
    sockets = psutil.Process(s3_server.process.pid).net_connections("inet")
    assert {end.ip for one in sockets for end in (one.laddr, one.raddr) if end} == {"127.0.0.1"}


def test_a_small_read_fetches_little_and_a_long_one_makes_few_requests(s3_bucket):
    url, data, fetched = f"{s3_bucket}/file", random.Random(0).randbytes(12 << 20), []
    storage.write_bytes(url, data)
    on_each_reply(url, "GetObject", lambda parsed, **_: fetched.append(parsed["ContentLength"]))
    assert storage.read_range(url, 5_000_000, 1000) == data[5_000_000:5_001_000]
    assert fetched == [16 << 10]
    fetched.clear()
    with storage.open_binary(url) as stream:
        assert b"".join(iter(lambda: stream.read(1000), b"")) == data
    assert sum(fetched) == len(data) and len(fetched) < 15


@pytest.mark.parametrize("failing", ["the writer", "a part", "the completion"])
def test_a_failed_upload_is_aborted(s3_bucket, monkeypatch, failing):
    monkeypatch.setattr(object_streams, "ONE_REQUEST_BYTES", PART)
    url = f"{s3_bucket}/file"
    storage.write_bytes(url, b"old")

    def fail(**_):
        raise RuntimeError("injected")

    with pytest.raises((RuntimeError, UsageError), match="injected"), storage.create(url) as stream:
        stream.write(bytes(PART + 1))
        assert uploading(s3_bucket) == [url]
        if failing == "the writer":
            fail()
        operation = "UploadPart" if failing == "a part" else "CompleteMultipartUpload"
        storage.filesystem(url)[0].s3.meta.events.register(f"before-call.s3.{operation}", fail)
        stream.write(bytes(PART))
    del stream
    gc.collect()
    assert (uploading(s3_bucket), storage.read_bytes(url)) == ([], b"old")


@pytest.mark.parametrize("cleared", [False, True])
def test_the_upload_of_a_killed_worker_is_aborted_and_no_other(s3_bucket, cleared):
    folder = f"{s3_bucket}/run"
    system, bucket = storage.filesystem(s3_bucket)
    with OutputFolder(folder, GRAMMARS) as claimed:
        storage.write_bytes(f"{folder}/ours", b"from the worker that took over")
        for name in ("ours", "theirs"):
            system.call_s3("create_multipart_upload", Bucket=bucket, Key=f"run/{name}")
        if cleared:
            claimed.clear()
    assert uploading(folder) == [f"{folder}/theirs"]


@pytest.mark.parametrize("corpus", ["corpus/train", "corpus/train-*"])
@pytest.mark.parametrize("fault, message", [("no keys", "no S3 credentials"), ("a wrong key", "Cannot use s3://")])
def test_bad_credentials_are_one_message(s3_bucket, tmp_path, monkeypatch, capsys, fault, message, corpus):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "not-to-be-shown")
    if fault == "no keys":
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert main(["generate", "--train", f"{s3_bucket}/{corpus}", "--langs", "fr-en", "--out", str(tmp_path)]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line and "not-to-be-shown" not in line


def test_a_profile_may_hold_the_endpoint_and_the_keys(s3_server, s3_bucket, tmp_path, monkeypatch):
    names = ["AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
    values = [s3_server.environment[name] for name in names]
    for name in names:
        monkeypatch.delenv(name)
    profile = "[profile mine]\nendpoint_url = {}\naws_access_key_id = {}\naws_secret_access_key = {}\n"
    (tmp_path / "config").write_text(profile.format(*values))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_PROFILE", "mine")
    storage.write_bytes(f"{s3_bucket}/file", b"x")
    assert storage.read_bytes(f"{s3_bucket}/file") == b"x"


@pytest.mark.parametrize("flag", ["--train", "--out", "--scratch"])
def test_keys_in_a_url_are_refused_and_not_shown(small_corpus, tmp_path, capsys, flag):
    flags = {"--train": "corpus/train", "--out": "out", flag: "s3://KEY:top/secret@bucket/folder"}
    assert main(["generate", "--langs", "fr-en", *(word for pair in flags.items() for word in pair)]) == 2
    shown = capsys.readouterr().err
    assert "without credentials" in shown and "secret" not in shown
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"top/secret" in path.read_bytes()]
