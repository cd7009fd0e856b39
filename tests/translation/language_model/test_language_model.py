"""Loading language models, and scoring fragments as a chart decoder does, against kenlm's own sentence scores."""

import bz2
import gzip
import importlib.metadata
import itertools
import lzma
import random
import sys
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import pytest

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.translation.language_model import LanguageModel, estimate, require_kenlm
from rulesel_core.translation.language_model.binary import converted_to_binary
from rulesel_core.translation.language_model.queries import UnknownLayout, write_binary_on_load

kenlm = pytest.importorskip("kenlm", reason='needs `pip install ".[translate]"`')

MODELS = Path(__file__).parent / "models"
BINARIES = [f"{kind}.binary" for kind in ("probing", "rest", "trie", "array", "quantised", "quantised-array")]
ARPA = (MODELS / "lmplz.arpa").read_bytes()
TEXT = [line.split() for line in (MODELS / "text.txt").read_text().splitlines()]
WORDS = [*sorted({word for sentence in TEXT for word in sentence}), "unseen"]

# As other tools prune: "a b c" lacks its suffix "b c", "c" backs off though nothing follows it, and "d" is impossible.
PRUNED = """\\data\\
ngram 1=7
ngram 2=4
ngram 3=2

\\1-grams:
-2\t<unk>
-99\t<s>\t-0.5
-1\t</s>
-0.7\ta\t-0.3
-0.8\tb\t0.2
-0.9\tc\t-0.4
-inf\td

\\2-grams:
-0.1\t<s> a\t-0.25
-0.2\ta b\t-0.15
-0.6\tb a
-0.7\tb b

\\3-grams:
-0.05\t<s> a b
-0.01\ta b c

\\end\\
"""


def opened(content, tmp_path):
    (tmp_path / "lm").write_bytes(content)
    return LanguageModel.open(tmp_path / "lm")


def fragment(model, words, **ends):
    return model.queries.join([word.encode() for word in words], **ends)


def random_parts(model, words, chance):
    """The words as a rule's terminals and holes, nested at random. A hole may be empty."""
    parts = []
    while words:
        if chance.random() < 0.4:
            size = 1
            parts.append(words[0].encode())
        else:
            size = chance.randint(0, len(words))
            parts.append(model.queries.join(random_parts(model, words[:size], chance)))
        words = words[size:]
    return parts


def check_derivations(model, text, vocabulary):
    chance = random.Random(0)
    for _ in range(300):
        words = [word for sentence in chance.choices(text, k=2) for word in sentence[chance.randrange(3) :]]
        words = [chance.choice(vocabulary) if chance.random() < 0.15 else word for word in words]
        begin, end, cut = chance.random() < 0.5, chance.random() < 0.5, chance.randint(0, len(words))
        start = model.queries.join(random_parts(model, words[:cut], chance), begin)
        whole = model.queries.join([start, *random_parts(model, words[cut:], chance)], end=end)
        assert whole.score == pytest.approx(model.score(words, begin, end), abs=1e-4)
        direct = fragment(model, words, begin=begin, end=end)
        assert whole == direct and hash(whole) == hash(direct)


@pytest.mark.parametrize("name", ["lmplz.arpa", *BINARIES])
def test_any_derivation_scores_as_kenlm_scores_the_sentence(name):
    check_derivations(LanguageModel.open(MODELS / name), TEXT, WORDS)


@pytest.mark.parametrize("order", range(2, 7))
def test_estimated_models_of_every_order(order, tmp_path):
    models = []
    for name in ("lm.binary", "lm.arpa"):
        estimate(TEXT, tmp_path / name, order)
        models.append(LanguageModel.open(tmp_path / name))
    assert (tmp_path / "lm.binary").read_bytes().startswith(b"mmap lm ")
    assert models[0].order == order
    assert [*map(models[0].score, TEXT)] == [*map(models[1].score, TEXT)]
    check_derivations(models[0], TEXT, WORDS)


def test_pruned_model(tmp_path):
    model = opened(PRUNED.encode(), tmp_path)
    assert fragment(model, "abc", begin=True, end=True).score == pytest.approx(-0.1 - 0.05 - 0.01 - 0.4 - 1)
    assert fragment(model, "d").score == -1000
    check_derivations(model, ["abcab", "babc", "aabc"], "abcx")


def test_states_are_minimised(tmp_path):
    model = opened(PRUNED.encode(), tmp_path)
    assert [fragment(model, words).kept for words in ("x", "xa", "ax", "ab", "xabx")] == [
        (0, 0),
        (0, 1),
        (1, 0),
        (2, 2),
        (0, 0),
    ]


def test_fragments_that_recombine_score_alike_in_every_context():
    model = LanguageModel.open(MODELS / "lmplz.arpa")
    alike = defaultdict(list)
    for words in itertools.chain(*(itertools.product(["the", "cat", "sat", "unseen"], repeat=n) for n in range(5))):
        alike[fragment(model, words)].append(words)
    assert len(alike) < 100  # of 341
    contexts = [(sentence[:at], sentence[at + 1 :]) for sentence in TEXT[:2] for at in range(len(sentence))]
    for members in alike.values():
        for before, after in contexts:
            changes = [model.score([*before, *words, *after]) - model.score(words, False, False) for words in members]
            assert max(changes) - min(changes) < 1e-4


def test_markers_in_the_text_stay_words(tmp_path):
    odd = ["<s>", "</s>", "<unk>", "<UNK>", "a b", "a\r", "a\0b", ""]
    plain = [f"w{number}" for number in range(len(odd))]
    scores = []
    for words in (odd, plain):
        estimate([words, words[::-1], words[:3]], tmp_path / "lm.binary", 3)
        model = LanguageModel.open(tmp_path / "lm.binary")
        assert len({0, *model.ids(words)}) == len(words) + 1
        scores.append(model.score(words))
    assert scores[0] == scores[1]
    assert LanguageModel.open(MODELS / "lmplz.arpa").ids(odd).tolist() == [0] * len(odd)


@pytest.mark.parametrize("name", ["lmplz.arpa", "trie.binary"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_urls_and_compression(name, pack):
    storage.write_bytes("memory://language-model/lm", pack((MODELS / name).read_bytes()))
    expected = kenlm.Model(str(MODELS / name)).score("the cat sat")
    assert LanguageModel.open("memory://language-model/lm").score(["the", "cat", "sat"]) == expected


BIGRAMS = (
    "\\data\\\nngram 1=4\nngram 2=2\n\n\\1-grams:\n-99\t<s>\t-0.5\n-1\t</s>\n-2\t<unk>\n-0.75\tsun\t-0.25\n\n"
    "\\2-grams:\n-0.125\t<s> sun\n0\tsun </s>\n\n\\end\\\n"
)
DIALECTS = {
    "text above": ("Made by a toolkit\n\\1-grams: are below\n\n" + BIGRAMS).encode(),
    "text below": (BIGRAMS + "Done.\n").encode(),
    "spaces": BIGRAMS.replace("\t", "  ").encode(),
    "one space": BIGRAMS.replace("\t<unk>", " <unk>").encode(),
    "tabs between words": BIGRAMS.replace("sun </s>", "sun\t</s> ").replace("\n-0.125\t", "\n -0.125 ").encode(),
    "byte-order mark": BIGRAMS.encode("utf-8-sig"),
    "Windows": BIGRAMS.replace("\n", "\r\n").encode("utf-16"),
    "rounded above 0": BIGRAMS.replace("\n0\t", "\n3e-08\t").encode(),
    "padded counts": BIGRAMS.replace("ngram 1=", "ngram  1=    ").replace("\n\n", "\n").encode(),
    "a last backoff": BIGRAMS.replace("<s> sun", "<s> sun\t-0.5").encode(),
    "compressed": gzip.compress(BIGRAMS.replace("\t", " ").encode()),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_arpa_files_of_other_toolkits(dialect, tmp_path):
    model = opened(DIALECTS[dialect], tmp_path)
    assert model.score(["sun"]) == -0.125
    assert model.score(["sun", "sun", "moon"]) == -0.125 + (-0.25 - 0.75) + (-0.25 - 2) - 1


DAMAGED = {
    "a probability far above 1": BIGRAMS.replace("\n0\t", "\n0.5\t").encode(),
    "spaces and no end": BIGRAMS.replace("\t", " ").encode()[:-7],
    "empty": b"",
    "text": b"the cat sat\n",
    "noise": random.Random(0).randbytes(3000),
    "half an ARPA": ARPA[: len(ARPA) // 2],
    "half a gzip": gzip.compress(ARPA)[:300],
    "wrong count": ARPA.replace(b"ngram 2=", b"ngram 2=1"),
    "not a number": ARPA.replace(b"\n-0.", b"\nx0.", 1),
    "no sentence end": ARPA.replace(b"</s>", b"end"),
    "order 1": b"\\data\\\nngram 1=1\n\n\\1-grams:\n-1\t<unk>\n\n\\end\\\n",
    "order 40": b"\\data\\\n" + b"".join(b"ngram %d=1\n" % order for order in range(1, 41)) + b"\n",
    **{f"{size} bytes of {name}": (MODELS / name).read_bytes()[:size] for name in BINARIES for size in (60, 100, 400)},
}


@pytest.mark.parametrize("damage", DAMAGED)
def test_a_damaged_model_gives_one_clear_error(damage, tmp_path, capfd):
    with pytest.raises(UsageError, match=r"^Cannot load the language model .*/lm: .+ It must be a whole") as raised:
        opened(DAMAGED[damage], tmp_path)
    assert "threw" not in str(raised.value) and str(raised.value).isprintable()
    assert capfd.readouterr() == ("", "")


def test_a_failed_conversion_is_reported_and_leaves_no_file(tmp_path):
    with (
        pytest.raises(UsageError, match="could not build .*lm.binary: first non-empty line"),
        converted_to_binary(str(tmp_path / "lm.binary")) as stream,
    ):
        stream.write(b"no ARPA\n" * 1_000_000)
    with pytest.raises(UsageError, match="no words"):
        estimate([], tmp_path / "lm.binary")
    assert not list(tmp_path.iterdir())


def test_binary_model_at_a_url():
    estimate(TEXT, "memory://estimated/lm.binary", 4)
    expected = kenlm.Model(str(MODELS / "lmplz.arpa")).score("the cat sat")
    assert LanguageModel.open("memory://estimated/lm.binary").score(["the", "cat", "sat"]) == pytest.approx(expected)


def test_missing_model_and_folder(tmp_path):
    with pytest.raises(UsageError, match="There is no language model"):
        LanguageModel.open(tmp_path / "absent")
    with pytest.raises(UsageError, match="not a regular file"):
        LanguageModel.open(tmp_path)


def test_missing_kenlm_is_found_before_the_text_is_read(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "kenlm", None)
    with pytest.raises(UsageError, match=r'pip install "\.\[translate\]"'):
        estimate(map(pytest.fail, ["the text was read"]), tmp_path / "lm.binary")


def test_another_kenlm_is_refused(monkeypatch):
    with pytest.raises(UsageError, match="differs from the released one in its Model"):
        LanguageModel(SimpleNamespace(order=3, path=b"lm"))
    with pytest.raises(UnknownLayout):
        write_binary_on_load(SimpleNamespace(), b"lm")
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "0.4.0")
    with pytest.raises(UsageError, match="needs kenlm 0.3.x, but 0.4.0 is installed"):
        require_kenlm()


@pytest.mark.parametrize(
    "package, version, refusal",
    [
        ("kenlm", "0.3.0", None),
        ("ufal.kenlm", "26.4.1", None),
        ("ufal.kenlm", "27.1.0", "needs ufal.kenlm 26.x"),
        ("another-kenlm", "0.3.0", "not tested with"),
    ],
)
def test_kenlm_may_come_from_either_package(monkeypatch, package, version, refusal):
    def version_of(name):
        if name != package:
            raise importlib.metadata.PackageNotFoundError(name)
        return version

    monkeypatch.setattr(importlib.metadata, "version", version_of)
    if refusal:
        pytest.raises(UsageError, require_kenlm).match(refusal)
    else:
        assert require_kenlm() is kenlm
