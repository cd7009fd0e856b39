"""Translating line by line: from a pipe, from a terminal and from Python."""

import gzip
import os
import pty
import queue
import subprocess
import sys
import threading

import pytest

import rulesel
from rulesel_core.dataset.manifest import read_manifest, shard_urls
from rulesel_core.scoring import rule_lookup
from rulesel_core.scoring.matching import load_matching_rules
from rulesel_core.scoring.sentences import from_strings
from tests.helpers.typed_text import lines_of

SENTENCE, TRANSLATION = "une fille porte mon sac .", "a girl carries my bag ."
PATIENCE = 120


@pytest.fixture
def converse(systems, tmp_path):
    """Sends each piece through a named pipe, and waits for so many lines before it sends the next."""

    def run(pieces, system="plain", **settings):
        source, out, answers = tmp_path / "source", tmp_path / "out", []
        os.mkfifo(source)
        os.mkfifo(out)
        call = {"source": source, "out": out, **settings}
        translating = threading.Thread(target=rulesel.translate, args=[systems / system], kwargs=call, daemon=True)
        translating.start()
        lines = queue.Queue()

        def listen():
            with open(out, encoding="utf-8") as stream:
                for line in stream:
                    lines.put(line[:-1])
            lines.put(None)

        threading.Thread(target=listen, daemon=True).start()
        with open(source, "wb", 0) as stream:
            for piece, count in pieces:
                stream.write(piece if isinstance(piece, bytes) else piece.encode())
                answers += [lines.get(timeout=PATIENCE) for _ in range(count)]
        translating.join(PATIENCE)
        return answers + list(iter(lambda: lines.get(timeout=PATIENCE), None))

    return run


def test_the_lookup_gives_what_reading_the_table_gives(sample_dataset, sample_prefixes, monkeypatch):
    monkeypatch.setattr(rule_lookup, "_RULES_A_PART", 100)
    monkeypatch.setattr(rule_lookup, "_PARTS_IN_MEMORY", 1)
    manifest = read_manifest(sample_dataset)
    urls, grammar = shard_urls(sample_dataset, manifest, "rules"), manifest.settings.grammar
    lookup, lines = rule_lookup.RuleLookup(urls * 2, grammar), lines_of(f"{sample_prefixes['test']}.fr")
    for some in [lines, [""], ["[X,1] zzz"], *([line] for line in lines[:10])]:
        pairs = next(from_strings(some)).pairs
        assert lookup.matching(pairs).equals(load_matching_rules(urls * 2, pairs, grammar, 1))
    assert len(lookup.matching(pairs)) > 10


def test_each_line_is_answered_before_the_next_is_sent(converse, capfd):
    start, rest = f"{SENTENCE}\r\n".encode()[:7], f"{SENTENCE}\r\n".encode()[7:]
    pieces = [
        (f"{SENTENCE}\n", 1),
        ("\n", 1),
        (b"zzz\n" + start, 1),
        (rest, 1),
        ("x " * 600_000 + "\n", 1),
        (SENTENCE, 0),
    ]
    assert converse(pieces) == [TRANSLATION, "", "zzz", TRANSLATION, "", TRANSLATION]
    assert "the first being line 5" in capfd.readouterr().err


def test_factored_lines_give_what_their_file_gives(converse, systems, sample_prefixes, tmp_path):
    lines = [f"{line}\n" for line in lines_of(f"{sample_prefixes['dev']}.fr.factors")[:3]]
    (tmp_path / "file").write_text("".join(lines))
    rulesel.translate(systems / "rich", source=tmp_path / "file", n_best=2, out=tmp_path / "expected")
    assert converse([(line, 1) for line in lines], "rich", n_best=2) == lines_of(tmp_path / "expected")


def test_another_encoding_arrives_too(converse):
    assert converse([(b"mon sac\n", 1), ("mon frère\n".encode("latin-1"), 1)], encoding="latin-1") == [
        "my bag",
        "my brother",
    ]


def test_compressed_input_is_read_to_its_end(converse):
    assert converse([(gzip.compress(f"{SENTENCE}\n".encode() * 2), 0)]) == [TRANSLATION] * 2


def test_raw_text_at_a_terminal(systems):
    pytest.importorskip("sacremoses", reason="needs the prepare extra")
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "pipelines", "translate", systems / "plain"]
    with subprocess.Popen(command, stdin=theirs, stdout=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(PATIENCE, process.kill)
        watchdog.start()
        for line, expected in (("Une fille porte mon sac.", "A girl carries my bag."), ("mon sac", "my bag")):
            os.write(ours, f"{line}\n".encode())
            assert process.stdout.readline() == f"{expected}\n"
        os.write(ours, b"\x04")
        assert process.wait() == 0
        watchdog.cancel()
    os.close(ours)
    os.close(theirs)


def test_a_translator_gives_what_translate_gives(systems, sample_prefixes, capsys):
    lines = [*lines_of(f"{sample_prefixes['dev']}.fr")[:5], ""]
    expected = rulesel.translate(systems / "rich", lines, n_best=2, pop_limit=20, quiet=True)
    capsys.readouterr()
    translator = rulesel.Translator(systems / "rich", pop_limit=20)
    assert translator.translate(lines, n_best=2) == expected
    assert list(map(translator.translate, lines)) == [one["translations"][0]["text"] for one in expected]
    assert capsys.readouterr().err.count("source trees") == 1
    with pytest.raises(rulesel.UsageError, match="no setting out"):
        rulesel.Translator(systems / "rich", out="x")
