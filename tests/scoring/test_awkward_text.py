"""What `score` makes of decomposed accents, and of tokens that readers of tables take for something else."""

import csv
import json
import unicodedata
from pathlib import Path

import pyarrow as pa
import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.export.text import comma_separated

WORDS = ["été", '"', "=cmd", "a,b", "007", "'s"]
SENTENCE = " ".join(WORDS)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    targets = [" ".join(f"{letter}{number}" for number in range(6)) for letter in "xy"]
    links = " ".join(f"{number}-{number}" for number in range(6))
    for ending, lines in {"fr": [SENTENCE] * 2, "en": targets, "align": [links] * 2}.items():
        (folder / f"c.{ending}").write_text("".join(f"{line}\n" for line in lines * 3), "utf-8")
    dataset = rulesel.generate(train=folder / "c", langs="fr-en", table_filter="none", max_span=3, out=folder / "d")
    return rulesel.train(dataset, learner="softmax", bits=12, passes=1, out=folder / "model").url


@pytest.fixture
def score(model, tmp_path):
    def scored(sentence, name, *flags):
        (tmp_path / "in").write_text(f"a,b 007\n{sentence}\n", "utf-8")
        out = ["--out", str(tmp_path / name)]
        assert main(["score", model, "--source", str(tmp_path / "in"), "--prepared", *out, *flags]) == 0
        return Path(out[1])

    return scored


def test_decomposed_accents_draw_a_warning_whose_remedy_gives_the_same_rows(score, model, capsys):
    usual = score(SENTENCE, "usual.tsv").read_text("utf-8")
    assert "été" in usual and "accent" not in capsys.readouterr().err
    apart = unicodedata.normalize("NFD", SENTENCE)
    assert "été" not in score(apart, "apart.tsv", "--quiet").read_text("utf-8")
    assert "Warning: line 2 of the input: an accent is stored apart" in capsys.readouterr().err
    assert score(apart, "joined.tsv", "--compose-accents").read_text("utf-8") == usual
    assert "accent" not in capsys.readouterr().err
    list(rulesel.Scorer(model).score([apart], raw=False))
    assert "an accent is stored apart" in capsys.readouterr().err


def test_csv_holds_every_row_and_no_formula(score, capsys):
    expected = [json.loads(line) for line in score(SENTENCE, "s.jsonl", "--features").read_text("utf-8").splitlines()]
    with score(SENTENCE, "s.csv", "--features", "--format", "csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, strict=True))
    assert [row["source"].removeprefix("'") for row in rows] == [row["source"] for row in expected]
    assert [float(row["probability"]) for row in rows] == pytest.approx([row["probability"] for row in expected])
    assert {"été", '"', "'=cmd", "a,b", "'007", "''s"} <= {row["source"] for row in rows}
    assert not any(cell.startswith("=") for row in rows for cell in row.values())
    assert "--format csv" not in capsys.readouterr().err


def test_tsv_stays_unquoted_and_names_csv_where_that_matters(score, capsys):
    sources = {line.split("\t")[7] for line in score(SENTENCE, "s.tsv").read_text("utf-8").splitlines()}
    assert set(WORDS) <= sources and "--format csv" in capsys.readouterr().err
    plain = score("été", "plain.tsv").read_bytes()
    assert "--format csv" not in capsys.readouterr().err
    assert score("été", "as-released.csv").read_bytes() == plain
    assert "--format csv" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        *((text, f"'{text}") for text in ("+33", "- [X,1]", "@SUM(A1)", "#N/A", "1/2", "1e5", "12 %", "TRUE", "\r=1")),
        *((text, text) for text in ("[X,1] de [X,2]", "2 chiens", "B12", '" oui "', "a\rb", ".", "")),
    ],
)
def test_a_cell_of_csv(text, cell):
    written = bytes(comma_separated(pa.RecordBatch.from_pydict({"text": [text], "number": [-1.5], "list": [[text]]})))
    assert list(csv.reader([written.decode()], strict=True)) == [[cell, "-1.5", cell]]
