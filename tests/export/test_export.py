import bz2
import gzip
import html
import json
import lzma
import math
import os
import re
import shutil
import threading
from collections import Counter, namedtuple
from pathlib import Path

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import vowpalwabbit

import rulesel
from pipelines.cli import main
from rulesel_core.export.grammars import SCORES
from rulesel_core.export.json_lines import row_lines
from rulesel_core.features.vw_text import VW_OPTIONS
from rulesel_core.rules.sides import parse_side
from tests.helpers.plain_corpus import AWKWARD_WORDS, read_corpus, write_corpus
from tests.helpers.plain_parsers import read_moses
from tests.helpers.plain_reading import awkward_job, comparable, flat_rows, stored_rows


@pytest.fixture(scope="module", params=["sample", "awkward"])
def dataset(request, tmp_path_factory):
    if request.param == "sample":
        return request.getfixturevalue("sample_dataset")
    return awkward_job(tmp_path_factory).dataset


def export(dataset, format_, out, *options):
    assert main(["export", dataset, "--format", format_, "--out", str(out), *options]) == 0
    return out


def lines_of(path):
    return Path(path).read_bytes().decode().split("\n")[:-1]


def assert_counted(dataset, split, costs_by_example):
    counts = rulesel.Dataset(dataset).stats()["splits"][split]
    costs = Counter(cost for costs in costs_by_example for cost in costs)
    assert (len(costs_by_example), dict(costs)) == (counts["examples"], {0: counts["cost0"], 1: counts["cost1"]})


def test_vw_reads_every_example_and_every_feature(dataset, tmp_path):
    examples = export(dataset, "vw", tmp_path / "dev.vw", "--split", "dev").read_text().split("\n\n")
    assert examples.pop() == ""
    workspace, costs = vowpalwabbit.Workspace(arg_list=[*VW_OPTIONS, "--hash", "all", "--quiet"]), []
    for number, text in enumerate(examples):
        parsed = workspace.parse(text)
        costs.append([line.get_costsensitive_cost(0) for line in parsed[1:]])
        for line, written in zip(parsed, text.split("\n"), strict=True) if number % 10 == 0 else ():
            values = [value for _, value in line.iter_features()]
            assert values == [1] * sum("=" in word for word in written.split(" "))
        workspace.finish_example(parsed)
    assert_counted(dataset, "dev", costs)
    assert [cost for some in costs for cost in some] == [row["cost"] for row in flat_rows(dataset, "dev")]


def test_jsonl_has_a_line_for_each_example(dataset, tmp_path):
    examples = list(map(json.loads, lines_of(export(dataset, "jsonl", tmp_path / "dev.jsonl", "--split", "dev"))))
    assert_counted(dataset, "dev", [[candidate["cost"] for candidate in one["candidates"]] for one in examples])
    rows = [{**one, "candidate": rank, **c} for one in examples for rank, c in enumerate(one.pop("candidates"))]
    assert comparable(rows) == comparable(flat_rows(dataset, "dev"))


def test_json_strings_survive_any_reader():
    words = ['"', "\\", "a\rb", "\u2028", "\x85", "\x00", "é𝔘", "", None]
    batch = pa.RecordBatch.from_pydict(
        {"plain": words, "coded": pa.array(words).dictionary_encode(), "all": [words] * 9}
    )
    assert list(map(json.loads, bytes(row_lines(batch)).decode().splitlines())) == batch.to_pylist()


def test_parquet_is_the_flat_expansion(dataset, tmp_path):
    table = pq.read_table(export(dataset, "parquet", tmp_path / "dev.parquet", "--split", "dev"))
    assert comparable(table.to_pylist()) == comparable(flat_rows(dataset, "dev"))
    assert table.schema.field("target").type == pa.string()


@pytest.mark.parametrize("options", [[], ["--crossed", "--groups=shape,statistics"]])
def test_scikit_learn_reads_libsvm(dataset, tmp_path, options):
    load = pytest.importorskip("sklearn.datasets").load_svmlight_file
    path = export(dataset, "libsvm", tmp_path / "dev.svm", "--split=dev", "--bits=12", *options)
    matrix, relevance, queries = load(path, n_features=2**12, zero_based=False, query_id=True)
    assert queries[0] == 1 and set(np.diff(queries)) == {0, 1}
    assert_counted(dataset, "dev", np.split(1 - relevance, np.flatnonzero(np.diff(queries)) + 1))
    groups = ["shape", "statistics"] if options else None
    expected = next(rulesel.Dataset(dataset).sparse("dev", bits=12, crossed=bool(options), groups=groups)).features
    assert (matrix[: expected.shape[0]] != expected).nnz == 0


def sides_of(rule):
    return tuple(parse_side(rule["source"])), tuple(parse_side(rule["target"]))


def test_moses_table_has_every_rule(dataset, tmp_path):
    export(dataset, "moses", f"{tmp_path}/moses/")
    rules = stored_rows(dataset, "rules")
    for line, rule in zip(lines_of(tmp_path / "moses/rule-table"), rules, strict=True):
        sides, links, numbers = read_moses(line)
        assert (sides, " ".join(f"{s}-{t}" for s, t in links)) == (sides_of(rule), rule["links"])
        assert np.allclose(
            numbers, [rule[name] for name in (*SCORES, "target_count", "source_count", "count")], 1e-6, 0
        )
    paths = re.findall(r"^Phrase.* path=(.*)$", (tmp_path / "moses/moses.ini").read_text(), re.MULTILINE)
    assert paths == [f"{tmp_path}/moses/rule-table", f"{tmp_path}/moses/glue-grammar"]
    assert len(lines_of(paths[1])) == 3


@pytest.mark.slow
def test_moses_table_equals_the_one_that_moses_made(shared_data, tmp_path):
    prefix = tmp_path / "train"
    for suffix in ("fr", "en", "align"):
        with lzma.open(shared_data / f"corpora/europarl/train-1.{suffix}.xz") as file:
            Path(f"{prefix}.{suffix}").write_bytes(b"".join(next(file) for _ in range(300)))
    assert main(["generate", f"--train={prefix}", "--langs=fr-en", "--table-filter=none", f"--out={tmp_path}/d"]) == 0

    def fields(lines):
        return Counter((s, t, *sorted(links.split())) for s, t, _, links, *_ in (line.split(" ||| ") for line in lines))

    with lzma.open(shared_data / "reference/hiero-europarl-300.table.xz", "rt", encoding="utf-8", newline="\n") as file:
        assert fields(lines_of(export(f"{tmp_path}/d", "moses", tmp_path / "table"))) == fields(file)


def test_cdec_grammar_has_every_rule(dataset, tmp_path):
    def symbols(side):
        return tuple(int(s[3:-1]) if s[0] == "[" else html.unescape(s) for s in side.split(" "))

    grammar = lines_of(export(dataset, "cdec", tmp_path / "grammar"))
    for line, rule in zip(grammar, stored_rows(dataset, "rules"), strict=True):
        label, source, target, scores, links = line.split(" ||| ")
        assert (label, symbols(source), symbols(target)) == ("[X]", *sides_of(rule))
        values = dict(score.split("=") for score in scores.split())
        assert all(math.isclose(float(values[f"log_{n}"]), math.log(rule[n]), abs_tol=1e-5) for n in SCORES)
        between_words = [link for link in rule["links"].split() if isinstance(symbols(source)[int(link[0])], str)]
        assert links.split() == between_words


def test_the_awkward_table_holds_every_awkward_word(tmp_path_factory):
    rules = stored_rows(awkward_job(tmp_path_factory).dataset, "rules")
    assert {word for rule in rules for word in parse_side(rule["source"])} >= set(AWKWARD_WORDS)


@pytest.mark.parametrize("format_", ["vw", "jsonl", "parquet", "libsvm", "moses", "cdec"])
def test_the_size_is_stated_and_a_pipe_gets_the_same_bytes(sample_dataset, tmp_path, capsysbinary, format_):
    split = [] if format_ in ("moses", "cdec") else ["--split=dev"]
    written = export(sample_dataset, format_, tmp_path / "file", *split).read_bytes()
    capsysbinary.readouterr()
    export(sample_dataset, format_, "-", *split)
    out, err = capsysbinary.readouterr()
    assert out == written
    number, unit = re.search(rb"^Exporting .*: about ([\d.]+) ([kM])B", err, re.MULTILINE).groups()
    assert float(number) * {b"k": 1e3, b"M": 1e6}[unit] == pytest.approx(len(written), rel=0.3)


def test_compressed_files_named_pipes_and_urls(sample_dataset, tmp_path):
    plain = export(sample_dataset, "cdec", tmp_path / "plain").read_bytes()
    readers = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open, "zst": pa.input_stream}
    for suffix, opener in readers.items():
        with opener(str(export(sample_dataset, "cdec", tmp_path / f"grammar.{suffix}"))) as file:
            assert file.read() == plain
    with fsspec.open(export(sample_dataset, "cdec", "memory://export-test/grammar")) as file:
        assert file.read() == plain
    os.mkfifo(tmp_path / "pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append((tmp_path / "pipe").read_bytes()), daemon=True)
    reader.start()
    export(sample_dataset, "cdec", tmp_path / "pipe")
    reader.join()
    assert received == [plain]


def test_a_seed_shuffles_and_loses_nothing(sample_dataset, tmp_path):
    options = ["--split=dev", "--ambiguous-only", "--groups=shape"]
    plain = lines_of(export(sample_dataset, "jsonl", tmp_path / "plain", *options))
    mixed = lines_of(export(sample_dataset, "jsonl", tmp_path / "mixed", *options, "--seed=0"))
    assert mixed != plain and sorted(mixed) == sorted(plain)
    assert len(plain) == rulesel.Dataset(sample_dataset).stats()["splits"]["dev"]["ambiguous"]


def test_a_dataset_without_rules_exports_empty_files(sample_prefixes, tmp_path):
    prefix = write_corpus(tmp_path / "one", read_corpus(sample_prefixes["train"], 1))
    assert main(["generate", "--train", prefix, "--langs=fr-en", "--out", f"{tmp_path}/d"]) == 0
    for format_ in ("vw", "jsonl", "libsvm", "moses", "cdec"):
        assert export(f"{tmp_path}/d", format_, tmp_path / format_).read_bytes() == b""
    table = pq.read_table(export(f"{tmp_path}/d", "parquet", tmp_path / "flat"))
    assert len(table) == 0 and "cost" in table.column_names
    assert main(["report", f"{tmp_path}/d", "--out", f"{tmp_path}/report.html"]) == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--format vw --out taken", "--overwrite"),
        ("--format moses --out table", "table.moses.ini is in the way"),
        ("--format vw --out .", "is a folder"),
        ("--format moses --out new --split dev", "--split does not apply"),
        ("--format jsonl --out new --bits 10", "--bits does not apply"),
        ("--format libsvm --out new --bits 0", "1 to 30"),
        ("--format vw --out new --system best", "no system 'best'"),
        ("--format vw --out new --system LexGlob --groups holes", "no feature in the chosen groups"),
        ("--format parquet --out new.gz", "compressed already"),
    ],
)
def test_refusals_leave_everything_as_it_was(sample_dataset, tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    for name in ("taken", "table.moses.ini"):
        Path(name).write_text("mine")
    assert main(["export", sample_dataset, *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"taken": "mine", "table.moses.ini": "mine"}


def test_an_export_that_cannot_fit_is_refused(sample_dataset, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    assert main(["export", sample_dataset, "--format=vw", f"--out={tmp_path}/new/train.vw"]) == 2
    assert "1.0 kB free" in capsys.readouterr().err
