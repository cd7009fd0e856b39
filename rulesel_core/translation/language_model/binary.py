"""Has KenLM turn ARPA text into its binary format, as build_binary does by default.

KenLM holds the GIL while it reads, so it runs in a process of its own, behind a pipe. The text, which is larger than
the model, never reaches the disk.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import IO

from rulesel_core.base import limits, storage
from rulesel_core.base.children import Child
from rulesel_core.base.errors import UsageError
from rulesel_core.base.outputs import temporary_files
from rulesel_core.translation.language_model.model import checking_layout, quiet_config, reason_of, require_kenlm
from rulesel_core.translation.language_model.queries import write_binary_on_load


@contextlib.contextmanager
def converted_to_binary(url: str) -> Iterator[IO[bytes]]:
    """A stream for ARPA text. The binary model appears at `url` whole or not at all."""
    with checking_layout():
        write_binary_on_load(quiet_config(require_kenlm()), b"")  # fail before any work is done
    with _staged(url) as path, Child(f"{__name__}:convert", [path]) as converter:
        with contextlib.suppress(BrokenPipeError):  # the converter's complaint says more
            yield converter.input
        if status := converter.finish():
            complaint = converter.last_line() or f"it ended with status {status}"
            advice = limits.advice(complaint, "check that there is free disk space")
            raise UsageError(f"KenLM could not build {url}: {complaint}. {advice}")


def convert() -> None:
    """The converter's side: from standard input to the path that is its argument."""
    kenlm = require_kenlm()
    config, name = quiet_config(kenlm), os.fsencode(sys.argv[1])
    write_binary_on_load(config, name)
    try:
        kenlm.Model("/dev/stdin", config)
    except (OSError, MemoryError) as error:
        sys.exit(reason_of(error))


@contextlib.contextmanager
def _staged(url: str) -> Iterator[str]:
    """A local path, whose file is copied to `url` if all goes well."""
    beside = os.path.dirname(storage.absolute(url)) if storage.is_local(url) else None
    with temporary_files(beside, ".rulesel-lm-", "model") as folder:
        path = os.path.join(folder, "model")
        yield path
        with storage.create(url) as stream:
            stream.writelines(storage.pieces(path))
