"""Files that are written and read past the page cache."""

import errno
import fcntl
import os
import random
import resource
import subprocess
import sys

import pytest
from generating import generate_from
from plain_corpus import random_corpus
from same_dataset import assert_same_dataset

from pipelines import generation_run
from rulesel_core import uncached
from rulesel_core.generation import parcels
from rulesel_core.generation.budget import divide_memory, halve_shares

pytestmark = pytest.mark.skipif(not hasattr(os, "O_DIRECT"), reason="this system has no O_DIRECT")


@pytest.fixture(params=["accepted", "refused"])
def file_system(request, monkeypatch):
    def refusing(transfer):
        def refuse(descriptor, *rest):
            if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_DIRECT:
                raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
            return transfer(descriptor, *rest)

        return refuse

    if request.param == "refused":
        monkeypatch.setattr(os, "write", refusing(os.write))
        monkeypatch.setattr(os, "preadv", refusing(os.preadv))


@pytest.mark.parametrize("size", [0, 1, 4095, 4096, 4097, 16384, 50_000])
def test_any_pieces_are_written_and_any_range_is_read(size, tmp_path, monkeypatch, file_system):
    monkeypatch.setattr(uncached, "_WRITE_BYTES", 8192)
    chance, path = random.Random(size), tmp_path / "file"
    data = chance.randbytes(size)
    cuts = [0, *sorted(chance.choices(range(size + 1), k=4)), size]
    with uncached.create(str(path)) as write:
        for start, end in zip(cuts, cuts[1:], strict=False):
            write(data[start:end])
    assert path.read_bytes() == data
    for offset, length in [(0, size), (size, 9), (size + 5000, 9), *((cut, chance.randint(1, 9000)) for cut in cuts)]:
        assert uncached.read_range(str(path), offset, length) == data[offset : offset + length]


@pytest.mark.parametrize("limit", [8192, 10_000])
def test_a_write_that_does_not_fit_fails_and_leaves_nothing(limit, tmp_path):
    program = "import sys; from rulesel_core import uncached\nwith uncached.create(sys.argv[1]) as w: w(bytes(50_000))"
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "file"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
    )
    assert "File too large" in done.stderr and not list(tmp_path.iterdir())


def test_only_a_run_that_outgrows_memory_bypasses_the_cache_and_its_rows_are_the_same(tmp_path, monkeypatch):
    splits, read, read_range = {"train": random_corpus(1, 300)}, [], uncached.read_range
    monkeypatch.setattr(parcels, "_SMALL_FILE_BYTES", 1000)
    monkeypatch.setattr(generation_run, "usable_cores", lambda: 2)
    monkeypatch.setattr(uncached, "read_range", lambda url, *rest: read.append(url) or read_range(url, *rest))
    cached = generate_from(tmp_path / "fits", splits)
    monkeypatch.setattr(generation_run, "physical_memory", lambda: 1000)
    generate_from(tmp_path / "a core is spared", splits, workers=1)
    generate_from(tmp_path / "no room for more workers", splits, budget=divide_memory(1 << 30, 2)[0])
    assert not read
    assert_same_dataset(generate_from(tmp_path / "outgrows", splits), cached)
    assert {"fingerprints", "train"} <= {url.split("/")[-3] for url in read}


def test_twice_the_workers_keep_to_the_memory():
    budget, workers = divide_memory(4 << 30, 2)
    halved = halve_shares(budget, workers)
    assert 2 * halved.buffer_bytes <= budget.buffer_bytes and halved.filter_bytes == budget.filter_bytes
