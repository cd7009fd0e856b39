"""The real corpora against the counts of an independent program and the rule table of Moses."""

import itertools
import json
import lzma

import pytest

from pipelines.cli import main
from tests.helpers.generating import rows_of

SUBSETS = {"europarl/train-1, first 300 pairs": 300, "europarl/train-1, first 20000 pairs": 20_000}
SCORES = ("p_source_given_target", "lex_source_given_target", "p_target_given_source", "lex_target_given_source")


def europarl_head(shared_data, folder, pairs):
    for suffix in ("fr", "en", "align"):
        with lzma.open(shared_data / f"corpora/europarl/train-1.{suffix}.xz") as file:
            (folder / f"head.{suffix}").write_bytes(b"".join(itertools.islice(file, pairs)))
    return str(folder / "head")


@pytest.mark.parametrize(
    ("corpus", "table_filter", "flags"),
    [
        pytest.param("multi30k/train", "significance", [], marks=pytest.mark.slow),
        pytest.param("multi30k/train", "none", [], marks=pytest.mark.slow),
        ("europarl/train-1, first 300 pairs", "significance", []),
        ("europarl/train-1, first 300 pairs", "none", ["--memory", "32M"]),
        pytest.param("europarl/train-1, first 20000 pairs", "significance", [], marks=pytest.mark.slow),
        pytest.param(
            "europarl/train-1, first 20000 pairs", "significance", ["--memory", "530M"], marks=pytest.mark.slow
        ),
        pytest.param("europarl/train-1, first 20000 pairs", "none", ["--memory", "800M"], marks=pytest.mark.slow),
    ],
)
def test_counts_equal_the_reference(shared_data, tmp_path, capsys, corpus, table_filter, flags):
    expected = json.loads((shared_data / "reference/counts.json").read_text())[corpus][table_filter]
    folder = shared_data / "corpora" / corpus.split("/")[0]
    train = europarl_head(shared_data, tmp_path, SUBSETS[corpus]) if corpus in SUBSETS else str(folder / "train")
    dev = ["--dev", str(folder / "dev")] if "dev" in expected["splits"] else []
    out = str(tmp_path / "dataset")
    assert (
        main(
            [
                "generate",
                "--train",
                train,
                *dev,
                "--langs",
                "fr-en",
                "--table-filter",
                table_filter,
                "--out",
                out,
                *flags,
            ]
        )
        == 0
    )
    capsys.readouterr()
    assert main(["stats", out, "--json"]) == 0
    stats = json.loads(capsys.readouterr().out)
    for split, counts in expected.pop("splits").items():
        # Not a count: it is given to three decimals, and depends on how ties between rules seen equally often fall.
        accuracy = pytest.approx(counts.pop("most_frequent_accuracy"), abs=0.001)
        assert stats["splits"][split]["most_frequent_accuracy"] == accuracy
        assert {name: stats["splits"][split][name] for name in counts} == counts
    assert {name: stats[name] for name in expected} == expected


def numbered(source, target, links):
    """A rule of Moses' table in our spelling."""
    sides = [source.split()[:-1], target.split()[:-1]]
    holes = [(s, t) for s, t in sorted(links) if sides[0][s] == "[X][X]"]
    for number, (s, t) in enumerate(holes, 1):
        sides[0][s] = sides[1][t] = f"[X,{number}]"
    return " ".join(sides[0]), " ".join(sides[1])


@pytest.mark.slow
def test_rules_links_counts_and_scores_equal_those_of_moses(shared_data, tmp_path):
    train, out = europarl_head(shared_data, tmp_path, 300), str(tmp_path / "dataset")
    assert main(["generate", "--train", train, "--langs", "fr-en", "--table-filter", "none", "--out", out]) == 0
    ours = {(rule["source"], rule["target"]): rule for rule in rows_of(out, "rules")}
    theirs = {}
    with lzma.open(shared_data / "reference/hiero-europarl-300.table.xz", "rt") as table:
        for line in table:
            source, target, scores, links, counts = line.split(" ||| ")[:5]
            links = sorted(tuple(map(int, link.split("-"))) for link in links.split())
            theirs[numbered(source, target, links)] = links, [*map(float, scores.split() + counts.split())]
    assert ours.keys() == theirs.keys()
    differing = []
    for key, (links, numbers) in theirs.items():
        assert ours[key]["links"] == " ".join(f"{s}-{t}" for s, t in links)
        found = [ours[key][name] for name in (*SCORES, "target_count", "source_count", "count")]
        if any(abs(one - other) > 3e-5 * other for one, other in zip(found, numbers, strict=True)):
            differing.append(key)
    # Moses' `consolidate` swaps the counts of these two, which differ only in the order of their holes.
    one, other = differing
    assert one[0] == other[0] == ", [X,1] , [X,2]"
    assert [ours[one]["count"], ours[other]["count"]] == pytest.approx(
        [theirs[other][1][-1], theirs[one][1][-1]], rel=3e-5
    )
