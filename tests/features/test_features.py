"""The featuriser and the VW text, against features spelled out in plain Python and against VW's own parser."""

import dataclasses
import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
import vowpalwabbit

from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.reader import bounded, read_row_group, row_groups
from rulesel_core.dataset.templates import TEMPLATES
from rulesel_core.features import hashing
from rulesel_core.features.featurise import Ragged, columns_read, featurise
from rulesel_core.features.systems import choose_system
from rulesel_core.features.view import FeatureView
from rulesel_core.features.vocabulary import string_buffers
from rulesel_core.features.vw_text import VW_OPTIONS, line_writer, vw_text
from rulesel_core.rules.grammar import Settings
from tests.helpers import CHECKOUT, oracle
from tests.helpers.plain_corpus import random_corpus

ANNOTATIONS = ("factors", "trees")
RICH = choose_system("rich", ANNOTATIONS, 2)
LEXICAL = [f"{place}{form}" for place in ("left1", "left2", "right1", "right2") for form in ("", "_pos", "_lemma")]
SYNTACTIC = ["constituent_match", "constituent", "constituent_parent", "lowest_parent", "span_width"]


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    pairs = random_corpus(3, 25, longest=6, annotations=ANNOTATIONS, awkward=True)
    dataset = oracle.write_dataset(tmp_path_factory.mktemp("awkward"), {"train": pairs}, Settings(table_filter="none"))
    return row_groups(dataset, read_manifest(dataset), "train")[0]


@pytest.fixture(scope="module")
def rows(group):
    return read_row_group(group)


def named(features):
    """For each example and candidate: S, T and the rest."""
    names = features.vocabulary.names.to_pylist()
    return [
        [
            Counter(names[i] for i in ids)
            for ids in (features.fixed_ids(example), *features.candidate_ids(example, rank))
        ]
        for example, size in enumerate(features.group_sizes)
        for rank in range(size)
    ]


@pytest.mark.parametrize(
    ("system", "context"), [("LexGlob", LEXICAL), ("SyntGlob", SYNTACTIC), ("LexSyntGlob", LEXICAL + SYNTACTIC)]
)
def test_the_papers_systems_have_the_features_of_its_figures(rows, system, context):
    expected = []
    for row in rows.to_pylist():
        for example in row["examples"]:
            fixed = [f"source_side={row['source']}", *(f"source_word={word}" for word in row["source"].split(" "))]
            fixed += [f"{name}={'' if example[name] is None else example[name]}" for name in context]
            for candidate in row["candidates"]:
                target = [f"target_side={candidate['target']}"]
                target += [f"target_word={word}" for word in candidate["target"].split(" ")]
                target += [f"{name}={x}" for name in ("aligned_terminals", "aligned_holes") for x in candidate[name]]
                target += ["most_frequent=true"] * candidate["most_frequent"]
                expected.append([Counter(fixed), Counter(target), Counter()])
    assert len(expected) > 200
    assert named(featurise(rows, choose_system(system, ANNOTATIONS, 2), leave_one_out=True)) == expected


def test_dictionaries_projection_and_slices_change_nothing(group, rows):
    expected = named(featurise(rows, RICH, leave_one_out=True))
    encoded = read_row_group(group, columns_read(RICH), dictionaries=True)
    pieces = list(bounded(encoded, 50))
    assert len(pieces) > 3
    assert [
        x for piece in [*pieces, encoded[:0]] for x in named(featurise(piece, RICH, leave_one_out=True))
    ] == expected


def test_a_hole_that_the_rule_lacks_has_no_features(rows):
    features = featurise(rows, RICH)
    sources, seen = rows["source"].to_pylist(), set()
    for example, row in enumerate(features.example_rows):
        names = features.vocabulary.names.take(features.fixed_ids(example)).to_pylist()
        holes = {int(name[4]) for name in names if name.startswith("hole")}
        assert holes == {n for n in (1, 2) if f"[X,{n}]" in sources[row].split(" ")}
        seen.add(len(holes))
    assert seen == {0, 1, 2}


def test_a_training_example_does_not_see_its_own_sentence(rows):
    [row] = rows.slice(0, 1).to_pylist()
    counts = [(5, 0.5), (3, 0.3), (2, 0.2)]
    row["source_pairs"] = 6
    row["candidates"] = [{**row["candidates"][0], "pairs": n, "p_target_given_source": p} for n, p in counts]
    row["examples"] = [{**row["examples"][0], "correct": [0], "elsewhere": [2]}]

    def shown(template, leave_one_out):
        features = featurise(pa.RecordBatch.from_pylist([row], rows.schema), RICH, leave_one_out=leave_one_out)
        return [
            name.split("=")[1] for _, _, rest in named(features) for name in rest if name.startswith(template + "=")
        ]

    assert shown("leave_one_out_count", True) == ["4", "3", "1"]
    assert shown("leave_one_out_count", False) == ["5", "3", "2"]
    assert shown("leave_one_out_probability", True) == ["0.75", "0.55", "0.2"]  # the bins of 4/5, 3/5 and 1/5
    assert shown("leave_one_out_probability", False) == ["0.75", "0.45", "0.27"]  # of 5/6, 3/6 and 2/6
    assert "most_frequent" not in RICH.templates


def test_murmur3_gives_the_published_test_vectors():
    texts = pa.array(["", "test", "Hello, world!", "The quick brown fox jumps over the lazy dog"])
    assert hashing.murmur3(*string_buffers(texts), 0).tolist() == [0, 0xBA6BD213, 0xC0363E43, 0x2E4FF723]


def test_different_words_keep_different_spellings():
    words = ["a b", "a_b", "a%5Fb", "a:b", "a|b", "a\tb", "a\rb", "a\nb", "a\0b", "7", "007", ""]
    ends, text = hashing.spell(b"w=", *string_buffers(pa.array(words)))
    spellings = [text[start:end].tobytes() for start, end in zip(ends, ends[1:], strict=False)]
    assert len(set(spellings)) == len(words)
    assert spellings[0] == b"w=a_b"
    assert not set(b"".join(spellings)) & set(b" :|\t\r\n\0")


@pytest.mark.parametrize("spelling", ["names", "names with --hash all", "numbers"])
def test_vw_reads_every_example_with_our_hashes_and_costs(rows, spelling):
    features, mask = featurise(rows, RICH, leave_one_out=True), (1 << 18) - 1
    if spelling == "numbers":
        everything = np.arange(len(features.context), dtype=np.int32)
        text = line_writer(features, features.vocabulary.vw_numbers(18)).lines(everything)
    else:
        text = b"".join(vw_text(features))
    options = [*VW_OPTIONS, "--quiet", "--sgd", "-b", "18", *(["--hash", "all"] if "all" in spelling else [])]
    workspace = vowpalwabbit.Workspace(arg_list=options)
    *blocks, end = text.decode().split("\n\n")
    assert (len(blocks), end) == (len(features.context), "")

    def read(line, namespace):
        count = line.num_features_in(namespace)
        assert all(line.feature_weight(namespace, i) == 1 for i in range(count))
        return [line.feature(namespace, i) & mask for i in range(count)]

    def hashed(ids):
        return (features.vocabulary.hashes[ids] & mask).tolist()

    for example, block in enumerate(blocks):
        shared, *candidates = workspace.parse(block.split("\n"))
        assert read(shared, "s") == hashed(features.fixed_ids(example))
        assert len(candidates) == features.group_sizes[example]
        for rank, line in enumerate(candidates):
            assert [read(line, "t"), read(line, "u")] == list(map(hashed, features.candidate_ids(example, rank)))
            [cost] = line.get_label(vowpalwabbit.LabelType.COST_SENSITIVE).costs
            assert (cost.label, cost.cost) == (rank + 1, rank not in features.correct.at(example))


@pytest.mark.parametrize("wrong", [-1, 1, 10**9])
@pytest.mark.parametrize("column", ["correct", "elsewhere"])
def test_kernels_refuse_a_candidate_that_the_row_lacks(rows, column, wrong):
    features = featurise(rows, RICH)
    lonely = np.flatnonzero(features.group_sizes == 1)[0]
    offsets = (np.arange(len(features.context) + 1) > lonely).astype(np.int32)
    with pytest.raises(ValueError, match="candidate|range"):
        FeatureView(dataclasses.replace(features, **{column: Ragged(offsets, np.array([wrong], np.int32))}))


def test_a_system_is_cut_down_to_the_data_or_says_what_is_missing():
    assert [t.name for t in choose_system("lexglob", (), 2).at_level("context")] == LEXICAL[::3]
    assert not [name for name in choose_system("rich", (), 1).templates if "hole2" in name or "_pos" in name]
    with pytest.raises(UsageError, match="SyntGlob needs source trees.*--source-trees"):
        choose_system("SyntGlob", ("factors",), 2)
    with pytest.raises(UsageError, match="no system 'best'.*LexGlob"):
        choose_system("best", (), 2)


def test_rich_reads_the_symbols_at_the_edges_of_the_target_side_and_of_its_holes(rows):
    expected = []
    for row in rows.to_pylist():
        for candidate in row["candidates"] * len(row["examples"]):
            symbols = ["", *candidate["target"].split(" "), ""]
            target = [f"target_word={symbol}" for symbol in symbols[1:-1]]
            target += [f"target_first={symbols[1]}", f"target_last={symbols[-2]}"]
            for n in (1, 2):
                if f"[X,{n}]" in symbols:
                    at = symbols.index(f"[X,{n}]")
                    target += [f"target_before_hole{n}={symbols[at - 1]}", f"target_after_hole{n}={symbols[at + 1]}"]
            expected.append(Counter(target))
    assert [target for _, target, _ in named(featurise(rows, RICH))] == expected


def test_packing_puts_a_symbols_features_in_one_cache_line_and_keeps_them_apart(rows):
    plain, packed = (featurise(rows, dataclasses.replace(RICH, packed=packed)) for packed in (False, True))
    assert named(packed) == named(plain)
    hashes = dict(zip(packed.vocabulary.names.to_pylist(), packed.vocabulary.hashes.tolist(), strict=True))
    assert len(set(hashes.values())) == len(hashes)
    of_one_word = [
        hashes[f"target_{place}=10:30"] for place in ("word", "first", "last", "before_hole1", "after_hole2")
    ]
    assert len({hashed // 16 for hashed in of_one_word}) == 1


def test_the_manual_names_every_template():
    page = (CHECKOUT / "docs/features.md").read_text(encoding="utf-8")
    families = {re.sub(r"^((left|right)\d)_.*", r"\1", re.sub(r"hole\d", "hole1", t.name)) for t in TEMPLATES}
    assert [name for name in families if f"`{name}`" not in page] == []
