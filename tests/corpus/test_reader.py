"""Ordinary variations of a corpus give the same pairs as the clean files."""

import bz2
import gzip
import lzma
import os
import threading
from pathlib import Path

import fsspec
import pyarrow as pa
import pytest

from rulesel_core.corpus.files import corpus_of_files
from rulesel_core.corpus.reader import PairReader, find_corpus
from tests.helpers.corpus_files import CONLLU, ENDINGS, as_xml, change, expected, read, rows_of, write
from tests.helpers.plain_corpus import random_corpus, write_corpus

PAIRS = random_corpus(1, 60, annotations=("factors", "trees"))


@pytest.fixture
def prefix(tmp_path):
    return write_corpus(tmp_path / "c", PAIRS)


@pytest.mark.parametrize("seed", range(6))
def test_random_corpora_come_back_as_written(tmp_path, seed):
    pairs = random_corpus(seed, 400 * seed + 1, annotations=("factors", "trees"), awkward=seed % 2 == 1)
    assert read(write_corpus(tmp_path / "c", pairs)) == expected(pairs)


def in_two_streams(compress):
    return lambda data: compress(data[:101]) + compress(data[101:])


SAVED_AS = {
    "gzip": in_two_streams(gzip.compress),
    "bzip2": in_two_streams(bz2.compress),
    "xz": in_two_streams(lzma.compress),
    "zstd": in_two_streams(lambda data: pa.compress(data, "zstd", asbytes=True)),
    "byte-order mark": lambda data: b"\xef\xbb\xbf" + data,
    "marks from cat": lambda data: data.replace(b"\n", b"\n\xef\xbb\xbf", 3),
    "CRLF": lambda data: data.replace(b"\n", b"\r\n"),
    "CRLF converted twice": lambda data: data.replace(b"\n", b"\r\r\n"),
    "CR": lambda data: data.replace(b"\n", b"\r"),
    "UTF-16": lambda data: data.decode().encode("utf-16"),
    "UTF-16 without a mark": lambda data: data.decode().encode("utf-16-be"),
    "UTF-32": lambda data: data.decode().encode("utf-32"),
    "compressed UTF-16": lambda data: gzip.compress(data.decode().replace("\n", "\r\n").encode("utf-16")),
    "no final newline": lambda data: data[:-1],
    "blank lines at the end": lambda data: data + b"\n \n",
    "DOS end mark": lambda data: data + b"\x1a",
    "spare blanks": lambda data: data.replace(b" ", b" \t ").replace(b"\n", b" \n"),
}


@pytest.mark.parametrize("variation", SAVED_AS)
def test_any_file_may_be_saved_another_way(prefix, variation):
    for ending in ENDINGS:
        change(f"{prefix}.{ending}", SAVED_AS[variation])
        assert read(prefix) == expected(PAIRS)


def test_a_named_encoding_leaves_utf8_files_alone(prefix):
    change(f"{prefix}.fr", lambda data: data.decode().encode("cp1252"))
    assert read(prefix, encoding="cp1252") == expected(PAIRS)


def test_characters_and_lines_may_straddle_chunks(prefix, monkeypatch):
    change(f"{prefix}.fr", SAVED_AS["compressed UTF-16"])
    change(f"{prefix}.fr.trees", SAVED_AS["xz"])
    change(f"{prefix}.fr.factors", SAVED_AS["CRLF"])
    monkeypatch.setattr("rulesel_core.corpus.compression.CHUNK_BYTES", 37)
    assert read(prefix) == expected(PAIRS)


def test_only_line_feed_space_and_tab_separate(tmp_path):
    words = ["a\rb", "c\u2028d", "e\x85f", "g\fh", "10\u00a0000", "1\u2009%", "d&apos;", "a|b"]
    [row] = read(write(tmp_path / "c", fr=[" ".join(words)], en=["x\ty"], align=["7-1"]))
    assert (row["source"], row["target"]) == (words, ["x", "y"])


def test_possible_and_repeated_links(tmp_path):
    prefix = write(tmp_path / "c", fr=["a b c d e"], en=["a b c d e"], align=["3?4 0-0 2p1 1-1-P 0-0 4-4-S 3-4"])
    assert read(prefix)[0]["links"] == [(0, 0), (1, 1), (2, 1), (3, 4), (4, 4)]
    assert read(prefix, sure_only=True)[0]["links"] == [(0, 0), (3, 4), (4, 4)]


def test_one_based_target_first_links(prefix):
    write(prefix, align=[" ".join(f"{t + 1}-{s + 1}" for s, t in pair.links) for pair in PAIRS])
    assert read(prefix, one_based=True, target_first=True) == expected(PAIRS)


@pytest.mark.parametrize("order", [list, reversed])
def test_naacl_links(prefix, order):
    links = [f"{pair.sentence + 1:04} {s + 1} {t + 1} {'SP'[s % 2]} 0.9" for pair in PAIRS[1:-1] for s, t in pair.links]
    write(prefix, align=order(["0002 0 1", *links]))
    assert read(prefix) == expected(PAIRS[1:-1])


@pytest.mark.parametrize("swapped", [False, True])
def test_giza_links_find_their_own_direction(prefix, swapped):
    lines = []
    for pair in PAIRS[:5] + PAIRS[6:]:
        listed, plain = (pair.target, pair.source) if swapped else (pair.source, pair.target)
        links = [link[::-1] for link in pair.links] if swapped else pair.links
        words = (f"{word} ({{ {''.join(f'{b + 1} ' for a, b in links if a == n)}}})" for n, word in enumerate(listed))
        header = f"# Sentence pair ({pair.sentence + 1}) source length 1 target length 1 alignment score : 1e-05"
        lines += [header, " ".join(plain) + " ", "NULL ({ 1 }) " + " ".join(words) + " "]
    assert read(write(prefix, align=lines)) == expected(PAIRS[:5] + PAIRS[6:])


def test_one_file_with_bars(tmp_path):
    write(tmp_path / "c", txt=["a b ||| x ||| 1-0", "a|b||| y |||0-0", "| ||| | z ||| 0-1", "a ||| b ||| c ||| 0-0"])
    reader = PairReader(find_corpus(str(tmp_path / "c.txt"), None))
    rows = [(row["source"], row["target"]) for batch in reader for row in batch.to_pylist()]
    assert rows == [(["a", "b"], ["x"]), (["a|b"], ["y"]), (["|"], ["|", "z"])]
    assert reader.rejected == [(3, "malformed_line")]


def test_text_with_bars_and_links_beside_it(tmp_path):
    write(tmp_path / "c", txt=["a b ||| x"], align=["1-0"])
    assert read(tmp_path / "c.txt")[0]["links"] == [(1, 0)]


@pytest.mark.parametrize("pattern", ["{0}|{1}|{2}", "{0}|{2}|{1}", "{0}|{1}|{2}|sg"])
def test_factored_text_in_any_order(tmp_path, pattern):
    factors = [("les", "DET", "le"), ("|", "PUNCT", "|"), ("chats", "NOUN", "chat"), ("sont", "AUX", "être")]
    source = [" ".join(pattern.format(*token) for token in factors)]
    [row] = read(write(tmp_path / "c", fr=source, en=["the|D cats|N"], align=["0-0"]))
    assert list(zip(row["source"], row["pos"], row["lemma"], strict=True)) == factors
    assert row["target"] == ["the", "cats"]


def test_text_that_only_looks_factored(tmp_path):
    prefix = write(tmp_path / "c", fr=["a|b c|d"], en=["x|y | z"], align=["0-0"])
    assert read(prefix)[0]["target"] == ["x|y", "|", "z"]
    assert read(prefix, factor_order=("word",))[0]["source"] == ["a|b", "c|d"]


TREES_AS = {
    "empty root": lambda tree: f"( {tree} )",
    "ROOT": lambda tree: f"(ROOT {tree})",
    "function tags": lambda tree: tree.replace("(NP", "(NP-SBJ-1").replace("(VP", "(VP=2"),
    "traces": lambda tree: tree.replace("(VP ", "(VP (NP (-NONE- *T*-1)) "),
    "capitals": str.upper,
    "indented": lambda tree: tree.replace(" (", "\n    ("),
    "indented and spaced": lambda tree: "( " + tree.replace(" (", "\n\t(") + ")\n",
    "spaced": lambda tree: tree + "\n",
    "Moses XML": as_xml,
}


@pytest.mark.parametrize("variation", TREES_AS)
def test_trees_as_other_parsers_write_them(prefix, variation):
    write(prefix, fr_trees=map(TREES_AS[variation], Path(f"{prefix}.fr.trees").read_text().splitlines()))
    assert read(prefix) == expected(PAIRS)


def test_escaped_words_match_their_trees(tmp_path):
    text = "l&apos; &#124; &#91; ( ) :-) &quot; 1/2 ("
    tree = r"(S (D l') (P |) (P -LSB-) (P -LRB-) (P )) (P :-)) (P ``) (N 1\/2) (P ())"
    [row] = read(write(tmp_path / "c", fr=[text], en=["x"], align=["0-0"], fr_trees=[tree]))
    assert row["source"] == text.split()
    assert row["source_tree"] == [*((n, n + 1, label) for n, label in enumerate("DPPPPPPNP")), (0, 9, "S")]


def test_xml_with_spans_as_text_and_trees(tmp_path):
    line = 'a b <tree span="0-0" label="D"/> <tree label="N" span="1-1"/> <tree span="0-1" label="D+N"/>'
    corpus = find_corpus(write(tmp_path / "c", fr=["x"], en=[line], align=["0-1"]), "fr-en")
    [row] = rows_of(corpus, target_trees=True)
    assert (row["target"], row["target_tree"]) == (["a", "b"], [(0, 1, "D"), (1, 2, "N"), (0, 2, "D+N")])
    assert rows_of(corpus)[0]["target_tree"] is None


def test_conllu_gives_text_factors_and_trees(tmp_path):
    [row] = read(write(tmp_path / "c", fr_conllu=[CONLLU], en=["x"], align=["4-0"]))
    assert row["source"] == ["Il", "parle", "de", "le", "10\u00a0000"]
    assert row["pos"] == ["PRON", "VERB", "ADP", "DET", "NUM"]
    assert row["lemma"] == ["il", "parler", "de", "le", "10\u00a0000"]
    phrases = [node for node in row["source_tree"] if node[2] not in row["pos"]]
    assert phrases == [(0, 1, "NP"), (3, 5, "NP"), (2, 5, "PP"), (1, 5, "VP"), (0, 5, "S")]


def test_conllu_beside_lowercased_text(tmp_path):
    [row] = read(write(tmp_path / "c", fr=["il parle de le 10\u00a0000"], fr_conllu=[CONLLU], en=["x"], align=["4-0"]))
    assert (row["source"][0], row["pos"][0], row["source_tree"][-1]) == ("il", "PRON", (0, 5, "S"))


def test_shards_give_the_same_batches_as_one_file(tmp_path):
    pairs = random_corpus(2, 2200)
    whole = list(PairReader(find_corpus(write_corpus(tmp_path / "whole", pairs), "fr-en")))
    for number in range(11):
        write_corpus(tmp_path / f"part-{number}", pairs[200 * number : 200 * (number + 1)])
    patterns = {
        role: [f"{tmp_path}/part-*.{end}"] for role, end in [("source", "fr"), ("target", "en"), ("links", "align")]
    }
    assert [batch.num_rows for batch in whole] == [1000, 1000, 200]
    assert list(PairReader(find_corpus(f"{tmp_path}/part-*", "fr-en"))) == whole
    assert list(PairReader(corpus_of_files(patterns))) == whole


def test_pipes_that_one_program_writes_in_any_order(prefix, tmp_path):
    def feed():
        for ending in reversed(ENDINGS):
            Path(f"{tmp_path}/pipe.{ending}").write_bytes(gzip.compress(Path(f"{prefix}.{ending}").read_bytes()))

    for ending in ENDINGS:
        os.mkfifo(f"{tmp_path}/pipe.{ending}")
    threading.Thread(target=feed, daemon=True).start()
    corpus = find_corpus(f"{tmp_path}/pipe", "fr-en")
    assert rows_of(corpus) == rows_of(corpus) == expected(PAIRS)


def test_urls(prefix, tmp_path):
    for ending in ENDINGS:
        packed = lzma.compress(Path(f"{prefix}.{ending}").read_bytes())
        fsspec.filesystem("memory").pipe(f"/{tmp_path.name}/c-1.{ending}.xz", packed)
    assert read(f"memory://{tmp_path.name}/c-*") == expected(PAIRS)


@pytest.mark.parametrize("name, size", [("multi30k/train", 29_000), ("hansards-gold/all", 447), ("europarl/dev", 2000)])
def test_real_corpora_lose_nothing(shared_data, name, size):
    reader = PairReader(find_corpus(str(shared_data / "corpora" / name), "fr-en"), target_trees=True)
    assert sum(batch.num_rows for batch in reader) == size
    assert (reader.rejected, reader.notes, reader.warnings) == ([], {}, [])
