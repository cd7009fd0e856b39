"""Importing Beam quickly and quietly, for the command line. A user's own pipeline imports Beam as usual."""

import contextlib
import gc
import importlib
import logging
import sys
import threading
from collections.abc import Iterator

# Beam imports its connectors eagerly and carries on without them. rulesel reads and writes through fsspec.
_CONNECTORS = (
    "bson",
    "apache_beam.io.gcp.bigquery",
    "apache_beam.io.gcp.gcsfilesystem",
    "apache_beam.io.aws.s3filesystem",
    "apache_beam.io.azure.blobstoragefilesystem",
    "apache_beam.io.hadoopfilesystem",
    "google.cloud.dataflow",
)
_LOCK = threading.Lock()


@contextlib.contextmanager
def silence(level: int) -> Iterator[None]:
    """Drop log records up to `level`. Beam writes some to the root logger, so no logger's own level would do."""
    before = logging.root.manager.disable
    logging.disable(max(level, before))
    try:
        yield
    finally:
        logging.disable(before)


def import_beam(connectors: bool = False) -> None:
    """Call before the first `import apache_beam`. Only a submission to a cluster needs the `connectors`."""
    with _LOCK:
        if "apache_beam" in sys.modules:
            return
        hidden = [] if connectors else [name for name in _CONNECTORS if name not in sys.modules]
        sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
        collecting = gc.isenabled()
        gc.disable()
        try:
            with silence(logging.WARNING):
                importlib.import_module("apache_beam.runners.portability.fn_api_runner")
        finally:
            for name in hidden:
                del sys.modules[name]
            # Modules live to the end, so the collector need not walk them, now or when the program exits.
            gc.freeze()
            if collecting:
                gc.enable()
