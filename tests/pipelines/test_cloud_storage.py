"""The whole job in a bucket: gs:// on an emulator, and s3:// on SeaweedFS."""

import json
from pathlib import Path

import pytest

from pipelines.cli import main
from rulesel_core.base import storage
from tests.helpers.same_dataset import assert_same_dataset, corpus_flags
from tests.helpers.storage_emulator import upload_corpus


def printed(capsys, *words):
    capsys.readouterr()
    assert main(words) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("faults", [False, True])
@pytest.mark.slow
def test_run_gives_the_local_results(
    emulator, quick_retries, sample_prefixes, sample_dataset, sample_model, capsys, faults
):
    prefixes, out = emulator.upload_corpus(sample_prefixes), f"{emulator.url}/run"
    if faults:
        emulator.fail_every(7)
    assert main(["run", *corpus_flags(prefixes), "--out", out]) == 0
    assert_same_dataset(f"{out}/dataset", sample_dataset)
    there = json.loads(printed(capsys, "evaluate", f"{out}/model", f"{out}/dataset", "--json"))
    assert (
        there["accuracy"] == json.loads(printed(capsys, "evaluate", sample_model, sample_dataset, "--json"))["accuracy"]
    )
    assert storage.names_in(f"{out}/dataset") == storage.names_in(sample_dataset)
    assert storage.names_in(f"{out}/model") == storage.names_in(sample_model)
    expected = {(method, status) for method in ("GET", "POST", "DELETE") for status in (429, 503)}
    assert set(emulator.injected) == (expected if faults else set())


@pytest.mark.slow
def test_run_on_s3_gives_the_local_results_and_keeps_no_key(
    s3_server, s3_bucket, sample_prefixes, sample_dataset, sample_model, capfd, caplog
):
    caplog.set_level("DEBUG")
    prefixes, out = upload_corpus(sample_prefixes, s3_bucket), f"{s3_bucket}/run"
    assert main(["run", *corpus_flags(prefixes), "--out", out]) == 0
    assert_same_dataset(f"{out}/dataset", sample_dataset)
    assert storage.names_in(f"{out}/model") == storage.names_in(sample_model)
    assert main(["verify", out]) == 0
    files, folder = storage.filesystem(out)
    everything = "".join([*capfd.readouterr(), caplog.text]).encode() + b"".join(files.cat(files.find(folder)).values())
    assert out.encode() in everything
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        assert s3_server.environment[name].encode() not in everything


@pytest.mark.slow
def test_a_run_continues_after_an_outage(emulator, quick_retries, sample_prefixes, sample_dataset, capsys):
    command = ["generate", *corpus_flags(sample_prefixes), "--out", f"{emulator.url}/dataset"]
    outage = []

    def fault(method, path):
        if "train" in path and "part-0" in path:
            outage.append(path)
        return 503 if outage else None

    emulator.fault = fault
    assert main(command) == 2
    assert f"rulesel: Cannot use {emulator.url}/dataset/" in capsys.readouterr().err
    emulator.fault = lambda method, path: None
    assert main(command) == 0
    assert "Continuing" in capsys.readouterr().err
    assert_same_dataset(f"{emulator.url}/dataset", sample_dataset)


def test_an_export_can_go_to_a_bucket(emulator, sample_dataset, tmp_path):
    for out in (f"{emulator.url}/rules.txt", str(tmp_path / "rules.txt")):
        assert main(["export", sample_dataset, "--format", "moses", "--out", out]) == 0
    assert storage.read_bytes(f"{emulator.url}/rules.txt") == Path(tmp_path, "rules.txt").read_bytes() != b""


def test_a_missing_bucket_is_one_message(emulator, sample_prefixes, capsys):
    assert main(["generate", *corpus_flags(sample_prefixes), "--out", "gs://absent/dataset"]) == 2
    assert "No such object or bucket" in capsys.readouterr().err
