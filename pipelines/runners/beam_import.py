"""Importing and running Beam quietly and, in a process that is ours alone, quickly."""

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

OWN_PROCESS = threading.Event()
"""Set by the `rulesel` program. Only then may a workflow change what lasts as long as the process."""


@contextlib.contextmanager
def without_default_logging() -> Iterator[None]:
    """Beam's records go only where the program has asked for them. Finding no handler, Beam would install its own."""
    handler = logging.NullHandler()
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)


def import_beam(connectors: bool = False) -> None:
    """Call before the first `import apache_beam`. Only a submission to a cluster needs the `connectors`."""
    with _LOCK:
        if "apache_beam" not in sys.modules:
            with without_default_logging(), _hurried(connectors) if OWN_PROCESS.is_set() else contextlib.nullcontext():
                importlib.import_module("apache_beam.runners.portability.fn_api_runner")


@contextlib.contextmanager
def _hurried(connectors: bool) -> Iterator[None]:
    hidden = [] if connectors else [name for name in _CONNECTORS if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    gc.disable()
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]
        # Modules live to the end, so the collector need not walk them, now or when the program exits.
        gc.freeze()
        gc.enable()
