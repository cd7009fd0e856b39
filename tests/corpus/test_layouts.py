"""Links, CoNLL files and trees as other tools lay them out. All text, links and trees here are model-written."""

from pathlib import Path

import pytest

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.files import corpus_of_files
from rulesel_core.corpus.reader import PairReader, find_corpus
from tests.helpers.corpus_files import CONLLU, edit, expected, read, rows_of, write
from tests.helpers.plain_corpus import random_corpus, write_corpus
from tests.helpers.raw_forms import json_lines, zipped

PAIRS = random_corpus(2, 60)


@pytest.fixture
def prefix(tmp_path):
    return write_corpus(tmp_path / "c", PAIRS)


def filled(pattern, pairs=PAIRS):
    return [
        pattern.format(
            n=pair.sentence,
            m=pair.sentence + 1,
            fr=" ".join(pair.source),
            en=" ".join(pair.target),
            links=" ".join(f"{s}-{t}" for s, t in pair.links),
            reverse=" ".join(f"{t}-{s}" for s, t in pair.links),
        )
        for pair in pairs
    ]


@pytest.mark.parametrize(
    "pattern",
    [
        "{n}\t{links}",
        "{m} {links}",
        "{n} ||| {links} ||| 0.5",
        "{links} ||| -1.5e3",
        "{links}\t-7",
        "{fr}\t{en}\t{links}",
    ],
)
def test_links_among_numbers_scores_and_text(prefix, pattern):
    assert read(write(prefix, align=filled(pattern))) == expected(PAIRS)


def test_sentence_numbers_place_the_links(prefix):
    some = PAIRS[:7] + PAIRS[8:]
    assert read(write(prefix, align=filled("{n}\t{links}", some[::-1]))) == expected(some)
    with pytest.raises(UsageError, match="differ in length"):
        read(write(prefix, align=filled("{n}\t{links}", PAIRS[1:])))


@pytest.mark.parametrize(
    "header, pattern, columns",
    [
        ([], "{fr}\t{en}\t{links}", None),
        ([], "{fr}\t{en}\t{links}", ("1", "2")),
        ([], "{n}\t{en}\t{fr}\t{reverse}", ("3", "2")),
        (["A title", "alignment,en,fr"], "{reverse},{en},{fr}", None),
        (["en\tfr\tlinks"], "{en}\t{fr}\t{links}", None),
        (["fr\ten\tback\tgold"], "{fr}\t{en}\t{reverse}\t{links}", ("fr", "en", "gold")),
        ([], "{fr} ||| {en} ||| {links} ||| -21.5", None),
        ([], "{n} ||| {fr} ||| {en} ||| {links}", None),
    ],
)
def test_links_as_a_column(tmp_path, header, pattern, columns):
    write(tmp_path / "c", table=header + filled(pattern))
    assert read(tmp_path / "c.table", columns=columns) == expected(PAIRS)


def test_links_as_lists_in_json(tmp_path):
    rows = [{"source": " ".join(pair.source), "target": " ".join(pair.target), "links": pair.links} for pair in PAIRS]
    (tmp_path / "c").write_bytes(json_lines(rows))
    assert rows_of(find_corpus(str(tmp_path / "c"), None)) == expected(PAIRS)


def test_an_aligned_corpus_in_an_archive(prefix, tmp_path):
    (tmp_path / "a").write_bytes(
        zipped({f"c.{end}": Path(f"{prefix}.{end}").read_bytes() for end in ("fr", "en", "align")})
    )
    assert read(tmp_path / "a") == expected(PAIRS)


def a3(pairs, numbers=None, spell=str):
    for pair, number in zip(pairs, numbers or [pair.sentence + 1 for pair in pairs], strict=True):
        words = (
            f"{spell(w)} ({{ {''.join(f'{t + 1} ' for s, t in pair.links if s == n)}}})"
            for n, w in enumerate(pair.source)
        )
        yield from (f"# Sentence pair ({number})", " ".join(map(spell, pair.target)), "NULL ({ }) " + " ".join(words))


@pytest.mark.parametrize("ending", ["part*", "part001"])
def test_the_parts_of_mgiza_are_merged(prefix, ending):
    write(prefix, **{f"A3_part00{part}": a3(PAIRS[part::3]) for part in range(3)})
    named = {"source": [f"{prefix}.fr"], "target": [f"{prefix}.en"], "links": [f"{prefix}.A3.{ending}"]}
    assert rows_of(corpus_of_files(named)) == expected(PAIRS)


def test_an_a3_file_that_slips_keeps_no_links_of_other_pairs(prefix):
    reader = PairReader(find_corpus(write(prefix, align=a3(PAIRS[:56] + PAIRS[57:], range(1, 60))), "fr-en"))
    assert sum(batch.num_rows for batch in reader) == 56
    assert reader.rejected == [
        (56, "mismatched_links"),
        (57, "mismatched_links"),
        (58, "mismatched_links"),
        (59, "no_links"),
    ]
    assert "c.align, sentence 57: the record holds other words" in reader.warnings[0]
    with pytest.raises(UsageError, match="sentence 1: the record holds other words.*drift"):
        read(write(prefix, align=a3(PAIRS[1:], range(1, 60))))


@pytest.mark.parametrize("spell", [str.upper, lambda word: word[:1] + "~"])
def test_an_a3_file_may_hold_capitals_or_stems(prefix, spell):
    assert read(write(prefix, align=a3(PAIRS, spell=spell))) == expected(PAIRS)


CONLL_LAYOUTS = {
    "CoNLL-2009": ("", "{n}\t{form}\t_\t{lemma}\t_\t{pos}\t_\t_\t-1\t{head}\t_\t{relation}\t_\t_"),
    "CoNLL-2009, gold": ("", "{n}\t{form}\t{lemma}\tx\t{pos}\tX\tsg\t_\t{head}\t_\t{relation}\t_\t_\t_\tA0"),
    "CoNLL-2008": ("", "{n}\t{form}\t{lemma}\t{pos}\t{pos}\t{form}\t{lemma}\t{pos}\t{head}\t{relation}\t_"),
    "CoreNLP": ("", "{n}\t{form}\t{lemma}\t{pos}\tO\t{head}\t{relation}"),
    "CoNLL-U Plus": (
        "# global.columns = ID HEAD FORM DEPREL UPOS LEMMA\n",
        "{n}\t{head}\t{form}\t{relation}\t{pos}\t{lemma}",
    ),
    "CoNLL-U Plus below a comment": (
        "# newdoc\n# global.columns = ID FORM UPOS LEMMA XPOS FEATS HEAD DEPREL\n",
        "{n}\t{form}\t{pos}\t{lemma}\t_\t_\t{head}\t{relation}",
    ),
    "CoNLL-X with spaces": ("", "{n}  {form} {lemma} {pos} X _ {head} {relation}"),
}
WORDS = [("les", "le", "DET", 2, "det"), ("rois", "roi", "NOUN", 3, "nsubj"), ("lisent", "lire", "VERB", 0, "root")]


def with_conll(tmp_path, above, row):
    names = ("form", "lemma", "pos", "head", "relation")
    rows = "".join(row.format(n=n, **dict(zip(names, word, strict=True))) + "\n" for n, word in enumerate(WORDS, 1))
    files = {"fr": ["les rois lisent"] * 2, "en": ["kings read"] * 2, "align": ["1-0 2-1"] * 2}
    return write(tmp_path / "c", **files, fr_conllu=[above + rows, rows])


@pytest.mark.parametrize("layout", CONLL_LAYOUTS)
def test_other_conll_layouts(tmp_path, layout):
    first, second = read(with_conll(tmp_path, *CONLL_LAYOUTS[layout]))
    assert (first["pos"], first["lemma"]) == (["DET", "NOUN", "VERB"], ["le", "roi", "lire"])
    assert {(0, 2, "NP"), (2, 3, "VP"), (0, 3, "S")} <= set(second["source_tree"])


@pytest.mark.parametrize("row", ["{form}\t{pos}\t{head}\t{relation}", "{n}\t{form}\t{pos}\t{head}\ta\tb\tc\td"])
def test_an_unknown_conll_layout_is_refused(tmp_path, row):
    with pytest.raises(UsageError, match="one word a line in [48] columns.*global.columns"):
        read(with_conll(tmp_path, "", row))


@pytest.mark.parametrize(
    "rest",
    [
        "_ {lemma} _ {pos} _ _ -1 -1 _ _ _ _",
        "{lemma} {lemma} {pos} {pos} sg sg _ _ _ _",
        "{lemma} {pos} X _ 2|3 a|b _ _",
    ],
)
def test_tags_without_a_tree(tmp_path, rest):
    first, _ = read(with_conll(tmp_path, "", f"{{n}} {{form}} {rest}".replace(" ", "\t")))
    assert (first["pos"], first["lemma"], first["source_tree"]) == (
        ["DET", "NOUN", "VERB"],
        ["le", "roi", "lire"],
        None,
    )


def test_lemmas_are_not_taken_for_tags(tmp_path):
    rows = [f"{n}\tmaisons\tNOUN\tmaison\t_\t_\t{n - 1}\tdep" for n in range(1, 30)]
    with pytest.raises(UsageError, match="layout that rulesel does not know"):
        read(write(tmp_path / "c", fr=["maisons " * 29], en=["x"], align=["0-0"], fr_conllu=rows))


def test_the_text_decides_whether_a_contraction_is_one_token(tmp_path):
    texts = ["il parle du 10\xa0000", "il parle de le 10\xa0000"]
    whole, split = read(write(tmp_path / "c", fr=texts, en=["x"] * 2, align=["0-0"] * 2, fr_conllu=[CONLLU] * 2))
    assert (whole["pos"], split["pos"][2:4]) == (["PRON", "VERB", "ADP", "NUM"], ["ADP", "DET"])
    assert (2, 4, "PP") in whole["source_tree"] and (2, 5, "PP") in split["source_tree"]


@pytest.mark.parametrize(
    "tree",
    [
        r"(S (NP (\$Par \()(NN Haus)(\$Par \)))(SYM \\)(PPER \'s))",
        "( (S (NP ($*LRB* *LRB*) (NN Haus) ($*LRB* *RRB*)) (SYM \\) (PPER 's)) )",
        "(S (NP ($( -LRB-) (NN Haus) ($( ))) (SYM \\) (PPER 's))",
    ],
)
def test_brackets_as_german_parsers_write_them(tmp_path, tree):
    [row] = read(write(tmp_path / "c", fr=["( Haus ) \\ 's"], en=["x"], align=["0-0"], fr_trees=[tree]))
    assert row["source_tree"][3:] == [(0, 3, "NP"), (3, 4, "SYM"), (4, 5, "PPER"), (0, 5, "S")]


PARSED = random_corpus(4, 9, annotations=("trees",))
HABITS = {
    "a score before": lambda tree: f"-41.25\t{tree}",
    "a score after": lambda tree: f"{tree} ||| -1.5e-3",
    "a score above": lambda tree: f"# Parse 1 with score -3.5\n{tree}",
    "a comment above": lambda tree: f"# sent_id = 1\n{tree}",
    "BitPar's probability": lambda tree: f"vitprob=1.2e-20\n{tree}",
    "Charniak's heading": lambda tree: f"1\ts7\n-52.5\n{tree}\n",
    "words with their tags": lambda tree: f"un/DET 1/2/NUM\n\n{tree}\n",
    "dependencies": lambda tree: tree.replace(" (", "\n  (") + "\n\nnmod:de(a-2, (-1)\nroot(ROOT-0, b-3')\n",
    "dependencies after one line": lambda tree: tree + "\ndet(a-2, b-1)\n",
}


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize(
    "failure", ["Sentence skipped: no PCFG fallback.\nSENTENCE_SKIPPED_OR_UNPARSABLE", 'No parse for: "a"']
)
def test_what_parsers_print_beside_their_trees(tmp_path, habit, failure):
    prefix = write_corpus(tmp_path / "c", PARSED)
    edit(prefix, "fr.trees", lambda trees: [failure if n == 4 else HABITS[habit](tree) for n, tree in enumerate(trees)])
    reader = PairReader(find_corpus(prefix, "fr-en"))
    assert len(list(reader)) == 1 and reader.notes == {"no_tree": 1}
    assert read(prefix)[5:] == expected(PARSED[5:])
