"""fsspec's own class for hdfs://, with Arrow's local file system in the place of its Hadoop client."""

import importlib

import pyarrow.fs
from fsspec.implementations.arrow import ArrowFSWrapper, HadoopFileSystem


def hdfs_folder(local_folder, monkeypatch, **methods):
    """The URL of `local_folder` on a name node that is not the default one."""

    def connect(self, host="default", port=0, **options):
        assert (host, port) == ("localhost", 8020)
        ArrowFSWrapper.__init__(self, pyarrow.fs.LocalFileSystem(), **options)

    stand_in = type("StandIn", (HadoopFileSystem,), {"__init__": connect, **methods})
    monkeypatch.setitem(importlib.import_module("fsspec.registry")._registry, "hdfs", stand_in)
    return f"hdfs://localhost:8020{local_folder}"
