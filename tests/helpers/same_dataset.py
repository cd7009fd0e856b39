"""Comparing a dataset that another engine or store gave with the local one."""

import json

import pyarrow as pa
import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.dataset.manifest import read_manifest, shard_urls


def corpus_flags(prefixes):
    return [*(word for split, prefix in prefixes.items() for word in (f"--{split}", prefix)), "--langs", "fr-en"]


def _rows(dataset, manifest, part):
    shards = (pq.read_table(pa.BufferReader(storage.read_bytes(url))) for url in shard_urls(dataset, manifest, part))
    table = pa.concat_tables(shards)
    if part.startswith("sentences/"):
        return table
    # A stable sort, so rows of one candidate set keep their order.
    keys = [(name, "ascending") for name in ("source", "hole_labels") if name in table.schema.names]
    return table.sort_by(keys) if keys else table


def assert_same_dataset(found, expected):
    manifests = read_manifest(found), read_manifest(expected)
    assert json.dumps(manifests[0].stats(), sort_keys=True) == json.dumps(manifests[1].stats(), sort_keys=True)
    for part in manifests[1].shards:
        assert _rows(found, manifests[0], part).equals(_rows(expected, manifests[1], part)), part
