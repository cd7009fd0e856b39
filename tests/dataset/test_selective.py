"""Reading some examples of a row group gives what picking them from the whole gives."""

import gc
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rulesel_core.base.errors import UsageError
from rulesel_core.dataset import reader
from rulesel_core.dataset.parquet import decodings, encodings
from rulesel_core.dataset.parquet.file import write_file
from rulesel_core.dataset.reader import RowGroup, read_row_group
from rulesel_core.dataset.selective import open_row_group
from tests.helpers.random_columns import LEAVES, WORDS, random_array

COLUMNS = ["source", "source_pairs", "candidates", "examples"]


def random_rows(chance, size):
    def lists(counted):
        offsets = np.cumsum([0, *(chance.choice([1, 1, 2, 9, 70]) for _ in range(size))]).astype(np.int32)
        kinds = {counted: pa.int32()} | {f"leaf{n}": kind for n, kind in enumerate(LEAVES)}
        kinds |= {f"list{n}": pa.list_(kind) for n, kind in enumerate([pa.int32(), pa.string(), WORDS])}
        members = [random_array(chance, kind, offsets[-1]) for kind in kinds.values()]
        return pa.ListArray.from_arrays(offsets, pa.StructArray.from_arrays(members, list(kinds)))

    sides = pa.array([f"side {n}" for n in range(size)])
    pairs = pa.array([chance.randrange(1, 10**6) for _ in range(size)], pa.int32())
    return pa.record_batch([sides, pairs, lists("pairs"), lists("sentence")], COLUMNS)


def stored(path, rows, writer):
    with open(path, "wb") as stream:
        write_file(stream, [rows[:1], rows])
    if writer == "pyarrow":
        table = pq.ParquetFile(path).read()
        with pq.ParquetWriter(path, table.schema) as theirs:
            theirs.write_table(table[:1])
            theirs.write_table(table[1:])
    return RowGroup(str(path), 1, len(rows["examples"].flatten()))


@pytest.mark.parametrize("writer", ["rulesel", "pyarrow"])
def test_any_examples_come_with_their_rows_and_all_candidates(tmp_path, writer):
    for seed in range(25):
        chance = random.Random(seed)
        rows = random_rows(chance, chance.choice([1, 2, 17]))
        group, share, dictionaries = stored(tmp_path / "rows", rows, writer), [0, 0.02, 0.5, 1][seed % 4], seed % 2 == 0
        wanted = [chance.random() < share for _ in range(group.examples)]
        flags = iter(wanted)
        expected = [{**row, "examples": [one for one in row["examples"] if next(flags)]} for row in rows.to_pylist()]
        with open_row_group(group) as opened:
            found = opened.read(COLUMNS, np.flatnonzero(wanted), dictionaries)
            assert opened.source_pairs.tolist() == rows["source_pairs"].to_pylist()
            assert opened.example_offsets.tolist() == rows["examples"].offsets.to_pylist()
            assert opened.candidate_offsets.tolist() == rows["candidates"].offsets.to_pylist()
        found.validate(full=True)
        assert found.to_pylist() == [row for row in expected if row["examples"]], f"seed {seed}"
        assert found.schema.equals(read_row_group(group, COLUMNS, dictionaries).schema)


def test_our_own_shards_are_not_decoded_whole(tmp_path, monkeypatch):
    rows = random_rows(random.Random(0), 5)
    group = stored(tmp_path / "rows", rows, "rulesel")
    monkeypatch.setattr(reader.pq, "ParquetFile", None)
    with open_row_group(group) as opened:
        found = opened.read(["source", "examples.sentence"], np.array([0]))
    first = rows["examples"][0][0]["sentence"].as_py()
    assert found.to_pylist() == [{"source": "side 0", "examples": [{"sentence": first}]}]


def test_a_flipped_bit_is_refused_or_changes_nothing(tmp_path):
    chance, path = random.Random(0), tmp_path / "rows"
    rows = random_rows(chance, 3)
    group, refused = stored(path, rows, "rulesel"), 0
    whole, start = path.read_bytes(), pq.read_metadata(path).row_group(1).column(0).data_page_offset
    footer = len(whole) - 8 - int.from_bytes(whole[-8:-4], "little")
    for at in [*range(start, start + 30), *chance.sample(range(start, footer), 150)]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << chance.randrange(8)]) + whole[at + 1 :])
        try:
            with open_row_group(group) as opened:
                assert opened.read(COLUMNS, np.arange(group.examples)).to_pylist() == rows.to_pylist(), at
        except UsageError as error:
            refused += f"{path} is damaged" in str(error)
    assert refused > 170


def test_the_kernels_refuse_a_page_that_is_cut_short():
    numbers = np.random.default_rng(0).integers(0, 200, 300, dtype=np.int32)
    levels, every = (numbers % 7).astype(np.uint8), np.arange(300, dtype=np.int32)
    strings = encodings.encode_strings(np.arange(0, 903, 3, dtype=np.int32), np.zeros(900, np.uint8), every)
    for page, decode, expected in [
        (encodings.encode_levels(levels, 6)[4:], lambda page: decodings.decode_levels(page, 300, 3), levels),
        (encodings.encode_codes(numbers, 200), lambda page: decodings.decode_codes(page, every, 200), numbers),
        (encodings.encode_differences(numbers), lambda page: decodings.decode_differences(page, 300), numbers),
        (strings, lambda page: decodings.decode_strings(page, every)[0][:-1], 3 * every),
    ]:
        assert decode(page).tolist() == expected.tolist()
        for size in range(len(page)):
            with pytest.raises(ValueError, match="does not hold"):
                decode(page[:size])


def test_no_footer_waits_for_the_garbage_collector(tmp_path):
    """It comes rarely, and the footers of a large dataset would take gigabytes."""
    group = stored(tmp_path / "rows", random_rows(random.Random(0), 3), "rulesel")

    def footers():
        return sum(type(one) is pq.FileMetaData for one in gc.get_objects())

    gc.collect()
    before = footers()
    gc.disable()
    try:
        read_row_group(group, COLUMNS)
        with open_row_group(group) as opened:
            opened.read(COLUMNS, np.arange(group.examples))
        del opened
        assert footers() == before
    finally:
        gc.enable()
