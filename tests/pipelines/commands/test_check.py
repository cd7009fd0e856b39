"""`rulesel check`."""

import gzip
import json
import os
import random
import subprocess
import sys

import pytest

from pipelines.cli import main
from tests.helpers.corpus_files import change, set_lines, write
from tests.helpers.plain_corpus import random_corpus, write_corpus


def check(prefix, *flags):
    return main(["check", "--train", prefix, "--langs", "fr-en", *map(str, flags)])


def test_it_names_formats_and_skipped_lines(tmp_path, capsys):
    prefix = write_corpus(tmp_path / "c", random_corpus(0, 30, annotations=("trees",)))
    set_lines(prefix, "en", {3: "", 7: ""})
    set_lines(prefix, "align", {11: "0-99"})
    change(f"{prefix}.fr", lambda data: gzip.compress(data.decode().encode("utf-16")))
    assert check(prefix, "--rejected", tmp_path / "rejected.jsonl") == 0
    report = capsys.readouterr().out
    for line in [
        f"{prefix}.fr: text, gzip, UTF-16",
        "27 usable pairs in 30 lines",
        f"2 skipped empty_side: {prefix}.en, line 4, 8",
        f"1 skipped link_out_of_range: {prefix}.align, line 12",
        f"3 kept with no_tree: {prefix}.fr.trees, line 10, 20, 30",
    ]:
        assert line + "\n" in report
    rejected = [json.loads(line) for line in (tmp_path / "rejected.jsonl").read_text().splitlines()]
    assert [entry["line"] for entry in rejected] == [4, 8, 12] and rejected[2]["links"] == "0-99"
    assert check(prefix, "--rejected", tmp_path / "rejected.jsonl") == 2


def test_the_estimate_is_within_a_factor_of_two(shared_data, capsys):
    assert check(str(shared_data / "corpora/multi30k/train"), "--json") == 0
    counts = json.loads((shared_data / "reference/counts.json").read_text())["multi30k/train"]["significance"]
    estimate = json.loads(capsys.readouterr().out)["estimate"]
    assert 0.5 < estimate["examples"] / counts["splits"]["train"]["examples"] < 2


def test_raw_text(tmp_path, capsys):
    pytest.importorskip("sacremoses")
    assert check(write(tmp_path / "c", fr=["Oui.", "", "Oui ."], en=["Yes.", "No.", "Yes."]), "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert not report["aligned"] and report["splits"]["train"]["rejected"] == {"empty_side": 1, "duplicate": 1}


def test_one_shard_without_links_is_a_missing_file_and_not_raw_text(tmp_path, capsys):
    write(tmp_path / "c1", fr=["a"], en=["b"], align=["0-0"])
    write(tmp_path / "c2", fr=["a"], en=["b"])
    assert check(f"{tmp_path}/c*") == 2
    assert "c2.align" in capsys.readouterr().err


def test_raw_sides_that_drift_apart(tmp_path, capsys):
    chance = random.Random(0)
    lines = ["word " * chance.randint(1, 40) for _ in range(400)]
    assert check(write(tmp_path / "c", fr=lines, en=[*lines[:250], *lines[251:], "end"])) == 2
    assert "near line 251: the sides drift apart" in capsys.readouterr().err


def test_every_guess_about_a_table_is_shown(tmp_path, capsys):
    pytest.importorskip("sacremoses")
    write(tmp_path / "c", csv=["My corpus", "no;English;fra", "1;It's me.;C'est moi.", "2;Yes.;Oui."])
    assert check(f"{tmp_path}/c.csv", "--lowercase") == 0
    report = capsys.readouterr().out
    for line in [
        "CSV, separated by semicolons, header in line 2, fr in column 3 (fra), en in column 2 (English)",
        "languages       fr (French) to en (English)",
        "first pairs     source: C'est moi.\n                  target: It's me.",
        "as tokens       source: c' est moi .",
    ]:
        assert line + "\n" in report


def test_links_in_a_table_are_kept_and_shown(tmp_path, capsys):
    write(tmp_path / "c", tsv=["7\tthe red car\tl' auto\t0-0 2-1"])
    assert check(f"{tmp_path}/c.tsv", "--columns", "3,2", "--json") == 0
    train = json.loads(capsys.readouterr().out)["splits"]["train"]
    assert train["first_pairs"] == [{"source": "l' auto", "target": "the red car", "links": "0-0 1-2"}]
    assert "links in column 4 (target first)" in train["files"][0]["details"]


@pytest.mark.parametrize("rows, why", [([], "it is empty"), ([",Yes", ",No"], "2 empty_side")])
def test_raw_text_without_a_usable_pair_is_refused(tmp_path, capsys, rows, why):
    pytest.importorskip("sacremoses")
    assert check(write(tmp_path / "c", csv=["fr,en", *rows]) + ".csv") == 2
    assert f"no usable pair ({why})" in capsys.readouterr().err


def test_pairs_are_shown_on_a_terminal_that_lacks_their_letters(tmp_path):
    prefix = write(tmp_path / "c", fr=["été"], en=["summer"], align=["0-0"])
    command = [sys.executable, "-m", "pipelines", "check", "--train", prefix, "--langs", "fr-en"]
    assert rb"source: \xe9t\xe9" in subprocess.check_output(command, env={**os.environ, "PYTHONIOENCODING": "ascii"})
