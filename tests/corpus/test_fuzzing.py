"""Damaged input either is refused with a `UsageError` or gives pairs that keep `PAIR_SCHEMA`'s promises.

RULESEL_FUZZ_ROUNDS makes the run longer, as for a build under AddressSanitizer.
"""

import contextlib
import os
import random
import re
import resource
import signal
from pathlib import Path

import psutil
import pytest

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import columns, formats, token_kernel, tree_kernel
from rulesel_core.corpus.dependencies import Word, project_tree
from rulesel_core.corpus.files import ReadingOptions
from rulesel_core.corpus.reader import find_corpus
from rulesel_core.prepare.raw import find_raw_text
from rulesel_core.translation.language_model.arpa_dialects import tidied
from tests.helpers.corpus_files import CONLLU, ENDINGS, as_xml, rows_of
from tests.helpers.plain_corpus import random_corpus, write_corpus
from tests.helpers.raw_forms import FORMS

ROUNDS = int(os.environ.get("RULESEL_FUZZ_ROUNDS", "100"))
PIECES = [
    *(bytes([byte]) for byte in b"()|-?p<>/\"'= \t\n\r\x000127a\xfe\xff\xc3"),
    *(b"|||", b"<tree ", b"</tree>", b'<tree span="0-1" label="A"/>', b'label="', b'span="', b"(-NONE- ", b"(ROOT "),
    *(b"99999999999", b"65536", b"({ ", b" })", b"&apos;", b"\xef\xbb\xbf", b"-P", b"{", b"[", b"\\ud800", b"null"),
    *(b",", b";", b'""', b'"\n', b"\\", b"&", b"&#11;", b"<tu>", b"</tu>", b"<seg id=1>", b"</seg>", b"<doc>", b"<!--"),
    *(b"]", b"}", b":", b"<![CDATA[", b"0-0 ", b"1.5", b"3-4\t", b"Sentence skipped\n", b"a(b-1, ", b"fr", b"#\n"),
]


def damaged(chance, data):
    data = bytearray(data)
    for _ in range(chance.choice([0, 1, 1, 2, 8])):
        start = chance.randint(0, len(data))
        data[start : start + chance.choice([0, 0, 1, 2, 9])] = b"".join(chance.choices(PIECES, k=chance.randint(0, 2)))
    return bytes(data)


@contextlib.contextmanager
def capped():
    """Far more processor time and memory than any of these inputs may need."""

    def give_up(*_):
        pytest.fail("the input took more than 20 s of processor time")

    limits, handler = resource.getrlimit(resource.RLIMIT_DATA), signal.signal(signal.SIGVTALRM, give_up)
    in_use = getattr(psutil.Process().memory_info(), "data", None)  # only Linux tells, and enforces the limit
    if in_use and limits[1] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (in_use + 2**30, limits[1]))
    signal.setitimer(signal.ITIMER_VIRTUAL, 20)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
        resource.setrlimit(resource.RLIMIT_DATA, limits)


def check_tree(nodes, length):
    assert nodes is None or all(0 <= start < end <= length and label for start, end, label in nodes)


def test_kernels_agree_with_plain_python_on_any_bytes():
    for seed in range(ROUNDS * 10):
        chance = random.Random(seed)
        block, text = (b"".join(chance.choices(PIECES, k=chance.randint(0, 25))) for _ in range(2))
        lines = block.removesuffix(b"\n").split(b"\n") if block else []
        tokens = [[] if line[:1] >= b"\xfe" else re.findall(rb"[^ \t]+", line) for line in lines]
        column = columns.read_tokens(block).column
        assert [[token.as_buffer().to_pybytes() for token in row] for row in column] == tokens

        links = columns.read_links(block)
        for line, row, malformed in zip(lines, links.column.to_pylist(), links.malformed, strict=True):
            found = [re.fullmatch(rb"(\d+)[-?pPsS](\d+)(-[?pPsS])?", word) for word in re.findall(rb"[^ \t]+", line)]
            assert malformed == (not all(found))
            if not malformed:
                plain = sorted({(min(int(link[1]), 30000), min(int(link[2]), 30000)) for link in found})
                assert [tuple(link.values()) for link in row] == plain

        for sentences in (text, block, b"a\n" * 3):
            assert len(columns.read_trees(block, sentences)[0]) == len(lines)
            assert len(columns.read_factors(block, sentences, ("word", "lemma", "pos"))[1]) == len(lines)
        assert token_kernel.strip_factors(block, chance.randint(0, 4)).count(b"\n") == len(lines)
        assert tree_kernel.join_indented(block, 0)[0].count(b"(") == block.count(b"(")


def test_damaged_corpora(tmp_path):
    prefix = write_corpus(tmp_path / "c", random_corpus(0, 6, annotations=("factors", "trees"), awkward=True))
    forms = {ending: [Path(f"{prefix}.{ending}").read_bytes()] * 3 for ending in ENDINGS}
    trees = forms["fr.trees"][0].decode()
    forms["fr.trees"] += [text.encode() for text in (as_xml(trees), trees.replace(" (", "\n ("), (CONLLU + "\n") * 6)]
    forms["fr"] += [forms["fr.factors"][0], (CONLLU + "\n").encode() * 6]
    forms["align"] += [b"1 1 1 S\n3 1 1 P\n", b"# Sentence pair (2)\na\nNULL ({ }) b ({ 1 })\n"]
    links = forms["align"][0].splitlines()
    forms["align"] += [
        b"".join(b"%d\t%s ||| -1.5\n" % line for line in enumerate(links)),
        b"\t-2\n".join([*links, b""]),
    ]
    forms["fr.trees"] += [
        trees.replace("\n", "\n\ndet(a-1, b-2)\n\n").encode(),
        trees.replace("\n", " -3.5\n").encode(),
    ]
    rows = (b"1\ta\ta\tN\tO\t0\troot\n\n", b"1\ta\t_\ta\t_\tN\t_\t_\t_\t0\t_\troot\t_\t_\n\n")
    forms["fr.factors"] += [*(row * 6 for row in rows), b"# global.columns = ID FORM UPOS\n" + b"1\ta\tN\n\n" * 6]
    kept = 0
    for seed in range(ROUNDS * 2):
        chance = random.Random(seed)
        for ending, choices in forms.items():
            data = chance.choice(choices)
            Path(f"{prefix}.{ending}").write_bytes(damaged(chance, data) if chance.random() < 0.4 else data)
        with capped(), contextlib.suppress(UsageError):
            for row in rows_of(find_corpus(prefix, "fr-en", lenient=True)):
                kept += 1
                source, target, links = row["source"], row["target"], row["links"]
                assert all(re.fullmatch("[^ \t\n]+", token) for token in source + target)
                assert links and links == sorted(set(links))
                assert all(s < len(source) and t < len(target) for s, t in links)
                assert all(row[name] is None or len(row[name]) == len(source) for name in ("pos", "lemma"))
                check_tree(row["source_tree"], len(source))
    assert kept > ROUNDS


@pytest.mark.parametrize("form", FORMS)
def test_damaged_raw_text(tmp_path, form):
    kept, pairs = 0, [("Un, deux", 'One "two"'), ("trois\nquatre", "three & four"), ("été", "summer")]
    name = FORMS[form](tmp_path / "c", pairs)
    written = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for seed in range(ROUNDS // 2):
        chance = random.Random(seed)
        victim = chance.choice(sorted(written))
        for path, data in written.items():
            path.write_bytes(damaged(chance, data) if path == victim else data)
        with capped(), contextlib.suppress(UsageError):
            for text in find_raw_text([name], ("fr", "en"), ReadingOptions()):
                for pair in text.pairs():
                    assert pair.line > 0 and pair.fault in ("", "malformed_line", "too_long")
                    kept += bool((pair.source + pair.target).encode())
    assert kept > ROUNDS / 20


@pytest.mark.parametrize("start", ["", "fr,en\n", "fr\ten\n", "<tmx><body>", "<srcset>", '[{"fr":', '{"fr":', "1\t"])
def test_long_runs_of_one_piece_take_no_quadratic_time(tmp_path, start):
    for piece in random.Random(start).sample(PIECES, min(ROUNDS // 15, len(PIECES))):
        (tmp_path / "c").write_bytes(start.encode() + piece * 50_000)
        for role in ("text", "links", "trees"):
            with capped(), contextlib.suppress(UsageError):
                assert all(
                    block.endswith(b"\n") for block in formats.detect(str(tmp_path / "c"), role).blocks() if block
                )
        with capped(), contextlib.suppress(UsageError):
            [text] = find_raw_text([str(tmp_path / "c")], ("fr", "en"), ReadingOptions())
            assert sum(1 for _ in text.pairs()) <= 50_002


def test_tidying_an_arpa_file_keeps_its_words():
    model = b"made by x\n\\data\\\nngram 1=2\nngram 2=1\n\\1-grams:\n-1 a -1\n1e-9 b\n\\2-grams:\n-1 a b\n\\end\\"
    for seed in range(ROUNDS):
        data = damaged(random.Random(seed), model)
        with capped():
            tidy = b"".join(tidied(data.split(b"\n")))
        assert {word for word in tidy.split() if word.isalpha()} <= {b"ngram", *data.split()}


def test_any_dependencies_project_to_a_tree_over_the_same_words():
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        order = chance.sample(range(length := chance.randint(1, 12)), length)
        heads = {word: chance.choice([-1, *order[:rank] * 9]) for rank, word in enumerate(order)}
        relations = ["nsubj", "case", "punct", "cop", "obj"]
        words = [
            Word(
                chance.choice("ab()"), chance.choice(["NOUN", "VERB", "-", ""]), "", heads[n], chance.choice(relations)
            )
            for n in range(length)
        ]
        text = " ".join(word.form for word in words)
        trees, statuses = columns.read_trees(project_tree(words).encode() + b"\n", text.encode() + b"\n")
        assert list(statuses) == [columns.Status.READ]
        assert (trees[0][-1]["start"].as_py(), trees[0][-1]["end"].as_py()) == (0, length)
    assert project_tree([Word("a", "X", "a", 1, "dep"), Word("b", "X", "b", 0, "dep")]) == "(())"
