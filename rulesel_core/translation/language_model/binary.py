"""Has KenLM turn ARPA text into its binary format, as build_binary does by default.

KenLM holds the GIL while it reads, so it runs in a process of its own, behind a pipe. The text, which is larger than
the model, never reaches the disk.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import IO

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.translation.language_model.model import checking_layout, quiet_config, reason_of, require_kenlm
from rulesel_core.translation.language_model.queries import write_binary_on_load

_CONVERTER = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as binary; binary.convert(sys.argv[1])"


@contextlib.contextmanager
def converted_to_binary(url: str) -> Iterator[IO[bytes]]:
    """A stream for ARPA text. The binary model appears at `url` whole or not at all."""
    with checking_layout():
        write_binary_on_load(quiet_config(require_kenlm()), b"")  # fail before any work is done
    with _staged(url) as path:
        command = [sys.executable, "-c", _CONVERTER, path, *sys.path]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE)
        assert process.stdin is not None
        try:
            with contextlib.suppress(BrokenPipeError):  # the converter's complaint says more
                yield process.stdin
        except BaseException:
            process.kill()
            raise
        finally:
            complaint = process.communicate()[1].decode(errors="replace").strip()
        if process.returncode:
            raise UsageError(
                f"KenLM could not build {url}: {complaint or f'it ended with status {process.returncode}'}. "
                "Check that there is free memory and disk space."
            )


def convert(path: str) -> None:
    """The converter's side: from standard input to `path`."""
    kenlm = require_kenlm()
    config, name = quiet_config(kenlm), os.fsencode(path)
    write_binary_on_load(config, name)
    try:
        kenlm.Model("/dev/stdin", config)
    except (OSError, MemoryError) as error:
        sys.exit(reason_of(error))


@contextlib.contextmanager
def _staged(url: str) -> Iterator[str]:
    """A local path, whose file moves to `url` if all goes well."""
    beside = os.path.dirname(storage.absolute(url)) if storage.is_local(url) else None
    if beside:
        os.makedirs(beside, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".rulesel-lm-", dir=beside) as folder:
        path = os.path.join(folder, "model")
        yield path
        if beside:
            os.replace(path, storage.absolute(url))
            return
        with open(path, "rb") as file, storage.create(url) as stream:
            shutil.copyfileobj(file, stream, 1 << 22)
