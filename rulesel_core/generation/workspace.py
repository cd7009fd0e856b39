"""A dataset's folder while it is being made: who owns it, what may be reused, and what is cleared away."""

import contextlib
import hashlib
import json
import os
import shutil
import uuid

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.locking import lock_folder
from rulesel_core.base.machine import format_size
from rulesel_core.base.progress import say
from rulesel_core.dataset.manifest import MANIFEST, REJECTED, Manifest
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.generation.estimate import Estimate

UNFINISHED = "UNFINISHED"
_FOLDERS = ("rules", *SPLITS, "matches")


class Workspace:
    """Entering claims `out`. Leaving keeps the scratch folder only if a later run can continue from it."""

    def __init__(self, out: str, scratch: str | None, may_exist: bool) -> None:
        self.out = storage.absolute(out)
        self._own_name = "rulesel-" + hashlib.sha256(self.out.encode()).hexdigest()[:12]
        self._default_scratch = storage.join(self.out, "scratch")
        self.scratch = storage.join(storage.absolute(scratch), self._own_name) if scratch else self._default_scratch
        self._marker = storage.join(self.out, UNFINISHED)
        self._may_exist, self._owner = may_exist, uuid.uuid4().hex
        self._lock: int | None = None
        self._work: str | None = None

    @property
    def has_dataset(self) -> bool:
        return storage.exists(storage.join(self.out, MANIFEST))

    def __enter__(self) -> "Workspace":
        try:
            self._claim()
        except BaseException:
            self._unlock()
            raise
        return self

    def __exit__(self, error_type: type[BaseException] | None = None, *_: object) -> None:
        try:
            if not self._still_ours():
                if error_type is not None and issubclass(error_type, Exception):
                    raise self._taken_over() from None  # the cause of whatever went missing under this run
            elif self._work is None or self.has_dataset:
                storage.remove(self.scratch)
                storage.remove(self._marker)
        finally:
            self._unlock()

    def refuse_existing(self) -> UsageError:
        return UsageError(
            f"{self.out} already holds a dataset. Choose another --out, or add --overwrite to replace it."
        )

    def begin(self, identity: str, needed: Estimate | None) -> str:
        """The folder for the work of the job `identity`. All that other jobs left, a dataset included, is removed."""
        work = storage.join(self.scratch, identity)
        if needed is not None:
            self._check_room(needed)
        storage.remove(storage.join(self.out, MANIFEST))
        if work == self._work and storage.exists(work):
            say("Continuing from the work that an earlier run finished.")
        else:
            if self._work is not None and self._work != work:
                say("The unfinished work here was for other inputs or settings. Starting afresh.")
            for name in (*_FOLDERS, REJECTED):
                storage.remove(storage.join(self.out, name))
            for name in storage.names_in(self.scratch):
                if name != "corpus":
                    storage.remove(storage.join(self.scratch, name))
        self._work = work
        self._write_marker()
        return work

    def finish(self, manifest: Manifest) -> None:
        """Remove files that are no part of the dataset, such as those a killed run was writing."""
        if not self._still_ours():
            raise self._taken_over()
        listed = {shard.path for shards in manifest.shards.values() for shard in shards}
        folders = {"rules", *SPLITS, *manifest.shards}
        found = [f"{folder}/{name}" for folder in folders for name in storage.names_in(storage.join(self.out, folder))]
        found += [name for name in storage.names_in(self.out) if name.endswith(".partial")]
        for path in set(found) - listed:
            storage.remove(storage.join(self.out, path))

    def _claim(self) -> None:
        if storage.is_local(self.out):
            self._lock_folder()
        names = [name for name in storage.names_in(self.out) if not name.endswith(".partial")]
        if UNFINISHED in names:
            earlier = self._read_marker()
            if earlier.get("scratch") == self.scratch:
                self._work = earlier.get("work")
            else:
                self._work = None if earlier.get("work") is None else ""
                left = str(earlier.get("scratch"))
                if left == self._default_scratch or left.endswith("/" + self._own_name):
                    storage.remove(left)
        elif MANIFEST in names:
            if not self._may_exist:
                raise self.refuse_existing()
        elif names:
            raise UsageError(f"{self.out} holds files that are not a dataset. Choose an empty or new folder for --out.")
        if storage.is_local(self.scratch) and self.scratch != self._default_scratch:
            try:
                os.makedirs(self.scratch, exist_ok=True)
            except OSError as error:
                raise UsageError(f"Cannot make {self.scratch}: {error.strerror}. Choose another --scratch.") from None
        self._write_marker()

    def _lock_folder(self) -> None:
        """An object store has no lock: there the later run wins."""
        try:
            os.makedirs(self.out, exist_ok=True)
        except OSError as error:
            raise UsageError(f"Cannot make the folder {self.out}: {error.strerror}. Choose another --out.") from None
        self._lock = lock_folder(self.out)

    def _unlock(self) -> None:
        if self._lock is not None:
            with contextlib.suppress(OSError):
                os.rmdir(self.out)  # only if a refused run has left it empty
            os.close(self._lock)
            self._lock = None

    def _write_marker(self) -> None:
        note = "This dataset is not finished. Run the same `rulesel` command again to finish it."
        marker = {"note": note, "owner": self._owner, "scratch": self.scratch, "work": self._work}
        storage.write_bytes(self._marker, json.dumps(marker, indent=1).encode())

    def _read_marker(self) -> dict[str, str | None]:
        with contextlib.suppress(FileNotFoundError, ValueError):
            return dict(json.loads(storage.read_bytes(self._marker)))
        return {}

    def _taken_over(self) -> UsageError:
        return UsageError(f"Another run has taken over {self.out}. Let it finish, or choose another --out.")

    def _still_ours(self) -> bool:
        return self._read_marker().get("owner") == self._owner

    def _check_room(self, needed: Estimate) -> None:
        places = {self.scratch: needed.scratch_bytes, self.out: needed.dataset_bytes}
        places = {path: size for path, size in places.items() if storage.is_local(path)}
        if len(places) == 2 and os.stat(self.scratch).st_dev == os.stat(self.out).st_dev:
            # The examples' scratch files go as the dataset's files come.
            places = dict.fromkeys(places, max(places.values()) + min(places.values()) // 4)
        for path, size in places.items():
            room = shutil.disk_usage(path).free + self._bytes_on(os.stat(path).st_dev)
            if size > room:
                raise UsageError(
                    f"This run needs about {format_size(size)} at {path}, where there is room for {format_size(room)}. "
                    "Free some space, point --scratch or --out to a larger disk, or add --no-disk-check to try anyway."
                )

    def _bytes_on(self, device: int) -> int:
        """What earlier work takes up, which this run will reuse or remove."""
        folders = [self.scratch, *(storage.join(self.out, name) for name in _FOLDERS)]
        files = (os.path.join(at, name) for folder in folders for at, _, names in os.walk(folder) for name in names)
        return sum(status.st_size for status in map(os.stat, files) if status.st_dev == device)
