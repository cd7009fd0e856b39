"""Our Parquet files, as three other implementations read them."""

import io
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rulesel_core.dataset.parquet.file import write_file
from rulesel_core.dataset.schema import split_schema
from tests.helpers.random_columns import random_array, random_type


def by_pyarrow(path):
    return pq.ParquetFile(path, page_checksum_verification=True).read().to_pylist()


def by_duckdb(path):
    result = pytest.importorskip("duckdb").read_parquet(str(path))
    return [dict(zip(result.columns, row, strict=True)) for row in result.fetchall()]


def by_polars(path):
    return pytest.importorskip("polars").read_parquet(path).to_dicts()


def written(path, batches):
    with open(path, "wb") as stream:
        assert write_file(stream, batches) == (stream.tell(), sum(map(len, batches)))
    return path


@pytest.mark.parametrize("read", [by_pyarrow, by_duckdb, by_polars])
def test_random_nested_columns_are_read_back(read, tmp_path):
    for seed in range(60):
        chance = random.Random(seed)
        kinds = {f"column{n}": random_type(chance, chance.randint(0, 3)) for n in range(chance.choice([1, 3, 16]))}
        sizes = [chance.choice([1, 2, 8, 33, 129, 130, 257]) for _ in range(chance.randint(1, 2))]
        batches = [
            pa.record_batch({n: random_array(chance, kind, size) for n, kind in kinds.items()}) for size in sizes
        ]
        expected = [row for batch in batches for row in batch.to_pylist()]
        assert read(written(tmp_path / f"{seed}.parquet", batches)) == expected, f"seed {seed}"


@pytest.mark.parametrize("read", [by_pyarrow, by_duckdb, by_polars])
@pytest.mark.parametrize("words", [1, 2, 3, 5, 16, 17, 256, 257, 2**14, 2**14 + 1, 2**16, 2**16 + 1])
def test_a_dictionary_of_any_size_is_read_back(read, words, tmp_path):
    codes = [words - 1, 0, *random.Random(0).sample(range(words), words)]
    column = pa.DictionaryArray.from_arrays(pa.array(codes, pa.int32()), [f"w{n}" for n in range(words + 1)])
    path = written(tmp_path / "words.parquet", [pa.record_batch({"word": column})])
    assert read(path) == [{"word": f"w{code}"} for code in codes]


def test_the_schema_and_the_counts_are_those_that_pyarrow_writes(tmp_path):
    schema, chance = split_schema(["factors", "trees"], 2), random.Random(0)
    batches = [pa.record_batch([random_array(chance, f.type, 20) for f in schema], schema=schema) for _ in range(16)]
    pq.write_table(pa.Table.from_batches(batches), tmp_path / "theirs", row_group_size=20, store_schema=False)
    ours, theirs = pq.read_metadata(written(tmp_path / "ours", batches)), pq.read_metadata(tmp_path / "theirs")
    assert ours.schema.equals(theirs.schema) and ours.schema.to_arrow_schema() == schema

    def counts(file):
        groups = map(file.row_group, range(file.num_row_groups))
        return [(g.num_rows, [g.column(n).num_values for n in range(g.num_columns)]) for g in groups]

    assert counts(ours) == counts(theirs) and ours.num_rows == 320


def test_a_changed_byte_fails_the_checksum(tmp_path):
    path = written(tmp_path / "file", [pa.record_batch({"word": ["sound"]})])
    assert b"sound" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"sound", b"wound"))
    with pytest.raises(OSError, match="checksum"):
        by_pyarrow(path)


@pytest.mark.parametrize(
    "column",
    [
        pa.array([None], pa.list_(pa.int32())),
        pa.array([None], pa.struct([("field", pa.int32())])),
        pa.DictionaryArray.from_arrays(pa.array([0], pa.int32()), pa.array([None], pa.string())),
        pa.array([0.1], pa.float64()),
        pa.array([2**40], pa.int64()),
    ],
)
def test_what_it_cannot_store_is_refused(column):
    with pytest.raises(ValueError, match="cannot store the column odd"):
        write_file(io.BytesIO(), [pa.record_batch({"odd": column})])
