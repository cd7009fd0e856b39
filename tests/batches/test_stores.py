"""A dataset in a bucket, read by forked DataLoader workers after their parent has used the same client."""

import subprocess
import sys
from pathlib import Path

import pytest

import rulesel
from rulesel_core.base import storage

PROGRAM = """
import sys, rulesel, torch
dataset = rulesel.Dataset(sys.argv[1])

def candidates():
    return sum(batch.num_rows for batch in dataset.flat("dev", part=rulesel.worker_part()))

class Counts(torch.utils.data.IterableDataset):
    def __iter__(self):
        yield candidates()

loader = torch.utils.data.DataLoader(Counts(), None, num_workers=2, multiprocessing_context="fork", timeout=100)
print(candidates(), sum(loader), sum(loader), candidates())
"""


@pytest.mark.slow
@pytest.mark.parametrize("store", ["emulator", "s3_bucket"])
def test_forked_workers_read_every_candidate_once(request, store, sample_dataset):
    pytest.importorskip("torch")
    bucket = request.getfixturevalue(store)
    url = getattr(bucket, "url", bucket) + "/dataset"
    for file in filter(Path.is_file, Path(sample_dataset).rglob("*")):
        storage.write_bytes(f"{url}/{file.relative_to(sample_dataset)}", file.read_bytes())
    expected = sum(batch.num_rows for batch in rulesel.Dataset(sample_dataset).flat("dev"))
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM, url], text=True, timeout=300)
    assert printed.split() == [str(expected)] * 4
