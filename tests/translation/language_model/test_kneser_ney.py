"""Estimation of language models, against a plain oracle, a worked sum and KenLM's lmplz."""

import gzip
import math
import random
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.translation.language_model import estimate, estimation, kneser_ney
from rulesel_core.translation.language_model.arpa_kernel import ArpaFormatter
from rulesel_core.translation.language_model.words import MARKERS, spelled

MODELS = Path(__file__).parent / "models"


def read_arpa(text):
    """N-gram -> (log10 probability, log10 backoff weight)."""
    rows = [line.split("\t") for line in text.split("\n") if "\t" in line]
    model = {tuple(row[1].split(" ")): (float(row[0]), float(row[2]) if row[2:] else 0.0) for row in rows}
    assert len(model) == len(rows) == sum(int(line.split("=")[1]) for line in text.split("\n\n")[0].split("\n")[1:])
    return model


def estimated(sentences, tmp_path, order):
    facts = estimate(sentences, tmp_path / "lm.arpa", order)
    return read_arpa((tmp_path / "lm.arpa").read_text()), facts


def arpa_probability(model, context, word):
    if (*context, word) in model:
        return 10 ** model[(*context, word)][0]
    return 10 ** model.get(context, (0, 0))[1] * arpa_probability(model, context[1:], word)


def plain_kneser_ney(sentences, order):
    """p(context, word), straight from the equations of Heafield et al. 2013."""
    seen = Counter()
    for words in (("<s>", *sentence, "</s>") for sentence in sentences):
        seen.update(words[at : at + n] for n in range(1, order + 1) for at in range(len(words) - n + 1))
    del seen[("<s>",)]
    words_before = Counter(ngram[1:] for ngram in seen)
    adjusted = {g: count if len(g) == order or g[0] == "<s>" else words_before[g] for g, count in seen.items()}
    following, discounts = defaultdict(dict), {}
    for ngram, count in adjusted.items():
        following[ngram[:-1]][ngram[-1]] = count
    for n in range(1, order + 1):
        t = Counter(count for ngram, count in adjusted.items() if len(ngram) == n)
        found = [k - (k + 1) * t[1] / (t[1] + 2 * t[2]) * t[k + 1] / t[k] for k in (1, 2, 3) if t[1] * t[2] * t[3]]
        discounts[n] = [0, *(found if found and min(found) > 1e-9 else [0.5, 1, 1.5])]

    def probability(context, word):
        lower = probability(context[1:], word) if context else 1 / (len(following[()]) + 1)
        if not (counts := following.get(context)):
            return lower
        discount = discounts[len(context) + 1]
        freed, count = sum(discount[min(c, 3)] for c in counts.values()), counts.get(word, 0)
        return (count - discount[min(count, 3)] + freed * lower) / sum(counts.values())

    return probability


def random_text(seed, sentences, vocabulary):
    chance = random.Random(seed)
    words, weights = [f"w{rank}" for rank in range(vocabulary)], [1 / (rank + 1) ** 1.5 for rank in range(vocabulary)]
    return [["w0"], *(chance.choices(words, weights, k=chance.randrange(9)) for _ in range(sentences))]


def test_worked_example(tmp_path, capsys):
    # Words before: a 1, b 2 (<s>, a), </s> 1. Discounts 0.5 and 1 free 2 of 4, shared by a, b, </s> and <unk>.
    model, facts = estimated([["a", "b"], ["b"]], tmp_path, 2)
    expected = {
        ("<unk>",): 0.125,
        ("<s>",): 1,
        ("a",): 0.5 / 4 + 0.125,
        ("b",): 1 / 4 + 0.125,
        ("</s>",): 0.5 / 4 + 0.125,
        ("<s>", "a"): 0.5 / 2 + 0.5 * 0.25,
        ("<s>", "b"): 0.5 / 2 + 0.5 * 0.375,
        ("a", "b"): 0.5 / 1 + 0.5 * 0.375,
        ("b", "</s>"): 1 / 2 + 0.5 * 0.25,
    }
    assert {ngram: 10**score for ngram, (score, _) in model.items()} == pytest.approx(expected)
    assert (facts.sentences, facts.words, facts.ngrams) == (2, 3, (5, 4))
    assert "discounts for 1-grams, 2-grams. The language model uses 0.5, 1, 1.5" in capsys.readouterr().err


def test_equals_lmplz(tmp_path):
    ours, _ = estimated([line.split() for line in (MODELS / "text.txt").read_text().splitlines()], tmp_path, 4)
    theirs = read_arpa((MODELS / "lmplz.arpa").read_text())
    assert ours.keys() == theirs.keys()
    assert np.array([ours[ngram] for ngram in theirs]) == pytest.approx(np.array([*theirs.values()]), abs=1e-5)


@pytest.mark.parametrize("order", range(2, 7))
@pytest.mark.parametrize(("sentences", "vocabulary"), [(0, 1), (6, 3), (400, 150)])
def test_equals_the_oracle_and_sums_to_one(order, sentences, vocabulary, tmp_path, monkeypatch):
    monkeypatch.setattr(estimation, "_LINES_AT_ONCE", 97)
    monkeypatch.setattr(estimation, "_PART_WORDS", range(1, 50))
    monkeypatch.setattr(kneser_ney, "_AT_ONCE", 211)
    text = random_text(order, sentences, vocabulary)
    model, facts = estimated(text, tmp_path, order)
    assert sentences < 400 or not all(discounts.fallback for discounts in facts.discounts)
    oracle = plain_kneser_ney(text, order)
    words = [ngram[0] for ngram in model if len(ngram) == 1 and ngram != ("<s>",)]
    contexts = [ngram for ngram in model if len(ngram) < order]
    for context in [(), *random.Random(0).sample(contexts, min(len(contexts), 12))]:
        ours = [arpa_probability(model, context, word) for word in words]
        assert ours == pytest.approx([oracle(context, word) for word in words], rel=1e-5)
        assert math.fsum(ours) == pytest.approx(1, abs=1e-5)


def test_memory_changes_no_byte_and_too_little_is_told(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(estimation, "_PART_WORDS", range(1, 1 << 22))
    text = random_text(1, 500, 80)
    estimate(text, tmp_path / "whole.arpa", 5)
    assert "--memory" not in capsys.readouterr().err
    estimate(text, tmp_path / "parts.arpa", 5, memory=1000)
    assert "--memory may be exceeded" in capsys.readouterr().err
    assert (tmp_path / "parts.arpa").read_bytes() == (tmp_path / "whole.arpa").read_bytes()


def test_short_sentences_lower_the_order(tmp_path, capsys):
    assert estimated([["a"], []], tmp_path, 5)[1].ngrams == (4, 3, 1)
    assert "has order 3, not 5" in capsys.readouterr().err


def test_no_two_words_share_a_spelling():
    odd = ["<s>", "</s>", "<unk>", "<UNK>", "", "a b", "a\tb", "a\r", "a\n", "a\0", "\x0b", "\udc80"]
    odd += [spelled(word).decode() for word in odd[:-1]]
    spellings = [spelled(word) for word in odd]
    assert len({*spellings, *MARKERS, b"<UNK>"}) == len(odd) + 4
    assert all(spelling.split() == [spelling] and b"\0" not in spelling for spelling in spellings)
    assert [spelled(word).decode() for word in ("été", "<b>", "\\", "&apos;s")] == ["été", "<b>", "\\", "&apos;s"]


def test_compressed_output_at_a_url(tmp_path):
    text = random_text(0, 20, 5)
    estimate(text, "memory://estimated/lm.arpa.gz", 3)
    written = gzip.decompress(storage.read_bytes("memory://estimated/lm.arpa.gz"))
    assert read_arpa(written.decode()) == estimated(text, tmp_path, 3)[0]


@pytest.mark.parametrize(
    ("sentences", "order", "message"),
    [
        ([], 5, "no words"),
        ([[], []], 5, "no words"),
        ([["a"]], 1, "from 2 to 6"),
        ([["a"]], 7, "from 2 to 6"),
        ([["a"] * 60] * 2, 5, "about 100 words.*lmplz"),
    ],
)
def test_refusals_leave_no_file(sentences, order, message, tmp_path, monkeypatch):
    monkeypatch.setattr(estimation, "usable_memory", lambda: 100 * estimation._LEAST_BYTES_PER_WORD)
    with pytest.raises(UsageError, match=message):
        estimate(sentences, tmp_path / "lm.arpa", order)
    assert not list(tmp_path.iterdir())


def test_a_model_larger_than_the_machine_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(estimation, "usable_memory", lambda: 5000)
    with pytest.raises(UsageError, match="needs 1[01].. kB of memory.*--lm-order"):
        estimate([[f"w{number}" for number in range(90)]], tmp_path / "lm.binary", 5)
    assert not list(tmp_path.iterdir())


def test_arpa_numbers():
    scores = np.array([0, -0.25, -12.5, -np.inf], np.float32)
    lines = ArpaFormatter([b"a"]).lines(np.zeros((4, 1), np.uint32), scores, None)
    assert lines == b"0.0000000\ta\n-0.2500000\ta\n-12.5000000\ta\n-99.0000000\ta\n"
    with pytest.raises(ValueError, match="vocabulary"):
        ArpaFormatter([b"a"]).lines(np.ones((4, 1), np.uint32), scores, None)
