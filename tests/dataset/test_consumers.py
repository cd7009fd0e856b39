"""Other tools read a dataset with none of our code, and the docs and the card say what they will find."""

import importlib.util
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.dataset.card import leaf_columns
from rulesel_core.dataset.schema import RULE_SCHEMA, split_schema
from tests.helpers import CHECKOUT
from tests.helpers.plain_parsers import documented
from tests.helpers.plain_reading import awkward_job, stored_rows


@pytest.fixture(scope="module", autouse=True)
def offline_hugging_face(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HF_HUB_OFFLINE", "1")
        patch.setenv("HF_HOME", str(tmp_path_factory.mktemp("hugging-face")))
        yield


def test_the_docs_describe_every_column():
    page = (CHECKOUT / "docs/dataset.md").read_text("utf-8")
    assert sorted(documented(page, "Columns of the rule table")) == sorted(leaf_columns(RULE_SCHEMA))
    stored = {
        (re.sub(r"hole\d", "holeN", name), type_) for name, type_ in leaf_columns(split_schema(("factors", "trees"), 4))
    }
    assert sorted(documented(page, "Columns of a split")) == sorted(stored)


def test_the_card_has_the_schema_settings_and_counts(sample_dataset):
    card, stats = Path(sample_dataset, "README.md").read_text("utf-8"), rulesel.Dataset(sample_dataset).stats()
    (row, *_) = stored_rows(sample_dataset, "dev")
    names = [f"{lists}.{name}" for lists in ("candidates", "examples") for name in row[lists][0]]
    assert [name for name, _ in documented(card, "Columns of a split")] == ["source", "source_pairs", *names]
    assert ("examples.correct", "list of int32") in documented(card, "Columns of a split")
    assert ("max_span", "`10`") in documented(card, "Settings")
    train = stats["splits"]["train"]
    assert f"| train | 400 | 0 | {train['examples']:,} | {train['ambiguous']:,} | {train['cost0']:,} |" in card


@pytest.mark.parametrize("tool", ["duckdb", "polars", "pandas"])
def test_a_table_library_reads_the_shards(tmp_path_factory, tool):
    library, dataset = pytest.importorskip(tool), awkward_job(tmp_path_factory).dataset
    for part in ("rules", "dev"):
        if tool == "duckdb":
            relation = library.sql(f"SELECT * FROM '{dataset}/{part}/*.parquet'")
            rows = [dict(zip(relation.columns, values, strict=True)) for values in relation.fetchall()]
        elif tool == "polars":
            rows = library.read_parquet(f"{dataset}/{part}/*.parquet").to_dicts()
        else:
            rows = library.read_parquet(f"{dataset}/{part}", dtype_backend="pyarrow").to_dict("records")
        assert rows == stored_rows(dataset, part)


@pytest.mark.slow
def test_load_dataset_finds_the_splits_and_the_rules(sample_dataset):
    datasets = pytest.importorskip("datasets")
    splits = datasets.load_dataset(sample_dataset)
    assert set(splits) == {"train", "dev", "test"}
    assert splits["dev"].to_list() == stored_rows(sample_dataset, "dev")
    assert (
        len(datasets.load_dataset(sample_dataset, "rules", split="train"))
        == rulesel.Dataset(sample_dataset).stats()["rules"]
    )


EXAMPLES = {
    "duckdb_queries": ("duckdb", "predictions.parquet"),
    "huggingface_streaming": ("datasets", "predictions.txt"),
    "lightgbm_ranker": ("lightgbm pandas sklearn", "predictions.parquet"),
    "torch_listwise": ("torch scipy", "predictions.txt"),
}
RANKERS = {"neural_ranker"}  # it writes no predictions, and `scoring/test_rankers.py` runs it


@pytest.mark.parametrize("name", sorted({path.stem for path in (CHECKOUT / "examples").glob("*.py")} - RANKERS))
@pytest.mark.slow
def test_an_example_beats_most_frequent(sample_dataset, tmp_path, capsys, name):
    libraries, predictions = EXAMPLES[name]
    if absent := [library for library in libraries.split() if importlib.util.find_spec(library) is None]:
        pytest.skip(f'needs {absent[0]}: pip install ".[examples]"')
    script, predictions = CHECKOUT / f"examples/{name}.py", str(tmp_path / predictions)
    subprocess.run([sys.executable, script, sample_dataset, predictions], check=True, cwd=tmp_path)
    capsys.readouterr()
    assert main(["evaluate", sample_dataset, "--predictions", predictions, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["bootstrap"]["low"] > 0


@pytest.mark.slow
def test_dataloader_workers_on_two_ranks_see_each_example_once(sample_dataset, monkeypatch):
    data = pytest.importorskip("torch.utils.data")
    dataset = rulesel.Dataset(sample_dataset)

    class Numbers(data.IterableDataset):
        def __iter__(self):
            for batch in dataset.flat("dev", groups=[], seed=1, part=rulesel.worker_part()):
                yield batch["example"].unique().to_pylist()

    seen = []
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank in ("0", "1"):
        monkeypatch.setenv("RANK", rank)
        loader = data.DataLoader(Numbers(), batch_size=None, num_workers=2, multiprocessing_context="fork")
        seen += [number for numbers in loader for number in numbers]
    assert sorted(seen) == list(range(dataset.stats()["splits"]["dev"]["examples"]))
