import io
import pickle
import random
from pathlib import Path

import pytest
from xxhash import xxh3_64_hexdigest

from rulesel_core.base import storage
from rulesel_core.base.checksums import BLOCK_BYTES, CheckedUrl, SummingWriter
from rulesel_core.base.errors import Damaged
from rulesel_core.base.file_lists import checked_files, read_file_list
from rulesel_core.base.folder_kinds import MODEL
from rulesel_core.base.outputs import OutputFolder


def stored(path, data, chance):
    stream = io.BytesIO()
    writer = SummingWriter(stream)
    while writer.tell() < len(data):
        writer.write(data[writer.tell() :][: chance.choice([1, 1000, BLOCK_BYTES, 3 * BLOCK_BYTES])])
    path.write_bytes(stream.getvalue())
    return CheckedUrl.of(str(path), writer.sums(), "Copy it again.")


@pytest.mark.parametrize("size", [0, 1, BLOCK_BYTES, BLOCK_BYTES + 1, 5 * BLOCK_BYTES - 1])
def test_any_read_gives_the_bytes_that_were_written(tmp_path, size):
    chance = random.Random(size)
    data = chance.randbytes(size)
    url = pickle.loads(pickle.dumps(stored(tmp_path / "file", data, chance)))  # as it would reach a worker
    blocks = (xxh3_64_hexdigest(data[at : at + BLOCK_BYTES]) for at in range(0, size, BLOCK_BYTES))
    assert url.sums == (size, "".join(blocks)) and storage.read_bytes(url) == data
    with storage.open_binary(url) as stream:
        for _ in range(100):
            start, count = chance.randrange(size + 2), chance.choice([0, 1, 5000, 2 * BLOCK_BYTES])
            stream.seek(start)
            assert stream.read(count) + stream.read(3) == data[start : start + count + 3]


def test_damage_is_met_by_the_reads_of_its_block_and_by_no_others(tmp_path):
    data = bytearray(4 * BLOCK_BYTES)
    url = stored(tmp_path / "file", data, random.Random(0))
    data[2 * BLOCK_BYTES] = 1
    Path(url).write_bytes(data)
    with storage.open_binary(url) as stream:
        assert stream.read(2 * BLOCK_BYTES) == bytes(2 * BLOCK_BYTES)
        with pytest.raises(Damaged, match="file is damaged: .* Copy it again."):
            stream.read(1)
        stream.seek(3 * BLOCK_BYTES)
        assert stream.read() == bytes(BLOCK_BYTES)


def test_every_flip_and_cut_of_a_file_list_is_noticed(tmp_path):
    with OutputFolder(str(tmp_path), MODEL):
        storage.write_bytes(f"{tmp_path}/a", b"a")
        storage.write_bytes(f"{tmp_path}/b", b"b")
    path = tmp_path / MODEL.file_list
    whole = path.read_bytes()
    for at in range(len(whole)):
        for data in (whole[:at], whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :]):
            path.write_bytes(data)
            with pytest.raises(Damaged, match=MODEL.file_list):
                checked_files(str(tmp_path), MODEL)


@pytest.mark.parametrize("appears", [False, True])
def test_a_file_that_is_being_replaced_is_whole_whenever_the_run_ends(tmp_path, monkeypatch, appears):
    url, rename, seen = f"{tmp_path}/checkpoint.npz", storage.os.replace, []

    def read():
        return storage.read_bytes(read_file_list(str(tmp_path), MODEL).checked("checkpoint.npz"))

    def interrupted(*paths):
        monkeypatch.undo()
        if appears:
            rename(*paths)
        seen.append(read())  # as after a kill
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), OutputFolder(str(tmp_path), MODEL):
        storage.write_bytes(url, b"old")
        monkeypatch.setattr(storage.os, "replace", interrupted)
        storage.write_bytes(url, b"new")
    assert [*seen, read()] == [b"new" if appears else b"old"] * 2
