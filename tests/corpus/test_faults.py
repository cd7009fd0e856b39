"""A few bad lines are skipped and counted; files that do not belong together get one message with the remedy."""

import gzip
import lzma
from pathlib import Path

import pyarrow as pa
import pytest

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.files import corpus_of_files
from rulesel_core.corpus.reader import PairReader, find_corpus
from tests.helpers.corpus_files import CONLLU, change, edit, read, set_lines, write
from tests.helpers.plain_corpus import random_corpus, write_corpus

PAIRS = random_corpus(3, 400, longest=15, annotations=("factors", "trees"))


@pytest.fixture
def prefix(tmp_path):
    return write_corpus(tmp_path / "c", PAIRS)


def read_all(prefix, **options):
    reader = PairReader(find_corpus(prefix, "fr-en", **options))
    return reader, pa.Table.from_batches(list(reader))


def test_unusable_pairs_are_skipped_and_numbering_is_kept(prefix):
    set_lines(prefix, "fr", {1: "", 2: "a " * 201, 3: "a" * 3_000_000})
    set_lines(prefix, "en", {4: " \t"})
    set_lines(prefix, "align", {5: "", 6: "0-0 0-99", 7: "0-0 1-", 8: "0-65536", 9: "-1-0"})
    reader, table = read_all(prefix)
    assert dict(reader.rejected) == {
        1: "empty_side",
        2: "too_long",
        3: "too_long",
        4: "empty_side",
        5: "no_links",
        6: "link_out_of_range",
        7: "malformed_links",
        8: "link_out_of_range",
        9: "malformed_links",
    }
    assert table["sentence"].to_pylist() == [0, *range(10, 400)]
    assert table["target"][1].as_py() == PAIRS[10].target
    assert reader.lines == 400


def test_a_pair_keeps_its_place_without_its_annotation(prefix):
    failed = ["(())", "()", "null", "", "(S (N a)", "(S (N other))", "(S " * 5000 + "a" + ")" * 5000]
    set_lines(prefix, "fr.trees", dict(enumerate(failed)))
    set_lines(prefix, "fr.factors", {0: "", 1: "bare", 2: "other|N|other"})
    reader, table = read_all(prefix)
    assert reader.notes == {
        "no_tree": 44,
        "malformed_tree": 1,
        "mismatched_tree": 1,
        "too_deep_tree": 1,
        "no_factors": 1,
        "malformed_factors": 1,
        "mismatched_factors": 1,
    }
    assert [tree is None for tree in table["source_tree"].to_pylist()[:8]] == [True] * 7 + [False]
    assert table["pos"].to_pylist()[:4] == [None, None, None, PAIRS[3].pos]


def test_unequal_lengths_give_each_count(prefix):
    edit(prefix, "en", lambda lines: lines[:-1])
    with pytest.raises(UsageError, match=r"c\.fr has 400 lines, \S+c\.en has 399 lines, \S+c\.align has 400 lines"):
        read(prefix)


@pytest.mark.parametrize(
    "link, options, remedy",
    [
        (lambda s, t: (s + 1, t + 1), {}, "1-based: add --links-one-based.$"),
        (lambda s, t: (t, s), {}, "target position first: add --links-target-first.$"),
        (lambda s, t: (t + 1, s + 1), {}, "add --links-target-first and add --links-one-based"),
        (lambda s, t: (s, t), {"one_based": True}, "leave out --links-one-based"),
        (lambda s, t: (s * 3 // 2, t), {}, "another tokenisation.*--lenient"),
    ],
)
def test_links_of_another_convention_name_the_flag(prefix, link, options, remedy):
    write(prefix, align=[" ".join("{}-{}".format(*link(s, t)) for s, t in pair.links) for pair in PAIRS])
    with pytest.raises(UsageError, match=rf"c\.align, line \d+: .*{remedy}"):
        read(prefix, **options)


def test_links_for_fewer_tokens_draw_a_warning(prefix):
    edit(prefix, "en", lambda lines: [line + " ." for line in lines])
    [warning] = read_all(prefix)[0].warnings
    assert "c.en" in warning and "another tokenisation" in warning


def test_one_based_links_that_stay_in_range_draw_a_warning(tmp_path):
    prefix = write(tmp_path / "c", fr=["a b ."] * 20, en=["x y ."] * 20, align=["1-1 2-2"] * 20)
    assert "--links-one-based" in read_all(prefix)[0].warnings[0]
    assert "--links-one-based" not in " ".join(read_all(prefix, one_based=True)[0].warnings)


@pytest.mark.parametrize("ending, blamed", [("en", "align"), ("fr.trees", "fr.trees"), ("fr.factors", "fr.factors")])
def test_drift_is_located(prefix, ending, blamed):
    edit(prefix, ending, lambda lines: lines[:200] + lines[201:300] + lines[299:])
    with pytest.raises(UsageError, match=rf"c\.{blamed}, line 20\d: .*drift apart.*--lenient"):
        read(prefix)
    assert 300 <= len(read(prefix, lenient=True)) <= 400


def test_threads_give_the_same_pairs_counts_and_first_fault(prefix, monkeypatch):
    monkeypatch.setattr("rulesel_core.corpus.reader.BATCH_LINES", 20)

    def read_with(threads):
        found = []
        reader = PairReader(find_corpus(prefix, "fr-en"), on_finding=found.append, threads=threads)
        return list(reader), reader.rejected, reader.notes, found

    set_lines(prefix, "align", {5: "", 170: "0-99"})
    assert read_with(4)[1] == [(5, "no_links"), (170, "link_out_of_range")]
    assert read_with(4) == read_with(1)
    # Reading ahead meets the end of the shorter file before the lines that show where it drifts are checked.
    edit(prefix, "en", lambda lines: lines[:330] + lines[331:])
    for threads in (1, 4):
        with pytest.raises(UsageError, match="line 33.: from about here on"):
            read_with(threads)


def test_decomposed_accents_draw_a_warning_with_the_flag(prefix):
    clean = read(prefix)
    set_lines(prefix, "fr", {77: " ".join(PAIRS[77].source).replace("é", "e\u0301")})
    reader, table = read_all(prefix)
    assert "c.fr, line 78" in reader.warnings[0] and "--compose-accents" in reader.warnings[0]
    assert table["source"][77][0].as_py().startswith("e\u0301")
    assert read(prefix, compose_accents=True) == clean


def test_a_legacy_encoding_is_not_guessed(prefix):
    set_lines(prefix, "en", {321: "café"})
    change(f"{prefix}.en", lambda data: data.decode().encode("latin-1"))
    with pytest.raises(UsageError, match=r"c\.en, line 322: the byte 0xE9 is not UTF-8.*--encoding"):
        read(prefix)


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress, lambda d: pa.compress(d, "zstd", asbytes=True)])
def test_a_truncated_archive_is_refused(prefix, compress):
    change(f"{prefix}.en", lambda data: compress(data)[:-9])
    with pytest.raises(UsageError, match=r"c\.en is a damaged or unfinished"):
        read(prefix)


def test_an_endless_line_ends_the_reading(prefix):
    Path(f"{prefix}.fr").write_bytes(gzip.compress(b"a" * 2**20) * 100_000)
    with pytest.raises(UsageError, match="more than 64 MiB"):
        read(prefix)


@pytest.mark.parametrize(
    "files, message",
    [
        ({"align": ["x y"] * 400}, r"c\.align, line 1: not word links"),
        ({"en": ["PK\3\4"]}, "zip archive"),
        ({"align": [""] * 400}, r"no usable pair \(400 no_links\)"),
        ({"align": ["1 1 1", "1 x"]}, r"c\.align, line 2: not a NAACL link"),
        ({"align": ["401 1 1"]}, r"c\.align has 401 sentences"),
        ({"align": ["999999999 1 1"]}, r"c\.align goes from sentence 0 to 999,999,999"),
        ({"align": ["# Sentence pair (1)", "a", "b"]}, r"c\.align, line 1: not a GIZA\+\+ record"),
        ({"fr_trees": ["a b"] * 400}, r"c\.fr\.trees, line 1: cannot be read as trees"),
        ({"fr_trees": [CONLLU + CONLLU]}, r"c\.fr\.trees, line 10: word 1 follows word 5"),
    ],
)
def test_wrong_files(prefix, files, message):
    with pytest.raises(UsageError, match=message):
        read(write(prefix, **files))


@pytest.mark.parametrize(
    "langs, options, message",
    [
        ("fr-de", {}, r"no file \S+c\.de"),
        ("fr", {}, "--langs"),
        (None, {}, "add the languages"),
        ("fr-en", {"encoding": "rot13"}, "--encoding rot13 is unknown"),
        ("fr-en", {"max_tokens": 1001}, "from 1 to 1000"),
        ("fr-en", {"factor_order": ("pos", "word")}, "--factor-order"),
    ],
)
def test_unusable_options(prefix, langs, options, message):
    with pytest.raises(UsageError, match=message):
        find_corpus(prefix, langs, **options)


def test_every_shard_needs_every_file(prefix):
    with pytest.raises(UsageError, match="2 for --source, 1 for --target"):
        corpus_of_files({"source": [f"{prefix}.fr"] * 2, "target": [f"{prefix}.en"]})
