"""The two folders of one `generate`, the dataset's and the scratch folder: what in them may be reused."""

import contextlib
import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.folder_kinds import DATASET, WORK
from rulesel_core.base.machine import format_size
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.base.progress import say
from rulesel_core.dataset.card import CARD
from rulesel_core.dataset.manifest import MANIFEST, REJECTED, Manifest, read_manifest
from rulesel_core.dataset.matches import part_name
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.dataset.sentences import sentence_part
from rulesel_core.generation.estimate import Estimate

UNFINISHED = "UNFINISHED"
_NOTE = {"note": "This dataset is not finished. Run the same `rulesel` command again to finish it."}
LAST_NOTE = "done/finish_dataset/all"  # of the task that writes the manifest
_CORPUS = "corpus/"
_PARTS = ("rules", *SPLITS, *map(sentence_part, SPLITS), *map(part_name, (*SPLITS, "source", "target")))


@contextlib.contextmanager
def claim_workspace(out: str, scratch: str | None, overwrite: bool, reuse: bool) -> Iterator["Workspace"]:
    """Leaving keeps the work files only if a later run can continue from them."""
    with OutputFolder(out, DATASET, overwrite) as dataset:
        own_name = "rulesel-" + hashlib.sha256(dataset.url.encode()).hexdigest()[:12]
        usual = storage.join(dataset.url, "scratch")
        work = OutputFolder(storage.join(storage.absolute(scratch), own_name) if scratch else usual, WORK)
        workspace = Workspace(dataset, work)
        if workspace.has_dataset and not (overwrite or reuse):
            raise workspace.refuse_existing()
        if not dataset.names:
            dataset.begin(**dataset.unfinished)  # or the work files of a killed run would make it look like another's
        left = str(dataset.unfinished.get("scratch", usual))
        if left != work.url and (left == usual or left.endswith("/" + own_name)) and storage.names_in(left):
            with contextlib.suppress(UsageError), OutputFolder(left, WORK) as earlier:
                earlier.clear()
        with work:
            try:
                yield workspace
            except BaseException:
                if not dataset.unfinished:
                    with contextlib.suppress(OSError, UsageError):
                        work.clear()
                raise


@dataclass(frozen=True)
class Workspace:
    dataset: OutputFolder
    work: OutputFolder

    @property
    def corpus(self) -> str:
        """The folder for the pieces of the corpus."""
        return storage.join(self.work.url, _CORPUS.rstrip("/"))

    @property
    def has_dataset(self) -> bool:
        return self.dataset.is_finished and not self.dataset.holds(UNFINISHED)

    def refuse_existing(self) -> UsageError:
        return UsageError(
            f"{self.dataset.url} already holds a dataset. Choose another --out, or add --overwrite to replace it."
        )

    def has_ended(self, identity: str) -> bool:
        """Whether the job `identity` wrote its whole dataset, and was stopped only while it cleared up."""
        if self.dataset.unfinished.get("work") != identity or not self.dataset.had_whole_list:
            return False
        return self.dataset.is_finished and all(map(self.dataset.can_reuse, {*self.dataset.names} - {UNFINISHED}))

    def begin(self, identity: str, label: str, needed: Estimate | None) -> str:
        """The folder for the work of the job `identity`, whose shards' names end in `label`.

        All that other jobs left, a dataset included, is removed.
        """
        dataset, facts = self.dataset, {"scratch": self.work.url, "work": identity}
        is_shard = re.compile(rf"part-\d+-of-\d+-{label}v?\.parquet").fullmatch
        for part in _PARTS:
            names = [f"{part}/{name}" for name in filter(is_shard, storage.names_in(storage.join(dataset.url, part)))]
            if dataset.holds(UNFINISHED) and not dataset.had_whole_list:  # as version 0.1.0 left an interrupted job
                dataset.adopt(name for name in names if storage.read_range(dataset.checked(name), 0, 4) == b"PAR1")
            dataset.refuse_foreign(names)
        if needed is not None:
            self._check_room(needed)
        if not self.work.had_whole_list:  # a cluster's workers cannot see that a note is unlisted, and would trust it
            self.work.adopt(self._notes(identity))
        dataset.remove([MANIFEST])
        self.work.remove([f"{identity}/{LAST_NOTE}"])
        if dataset.unfinished != facts:
            if dataset.unfinished:
                say("The unfinished work here was for other inputs or settings. Starting afresh.")
            self.forget_work()
        elif dataset.had_whole_list and self.work.had_whole_list and all(map(dataset.can_reuse, self._shards())):
            say("Continuing from the work that an earlier run finished.")
        else:
            say("The unfinished work here is incomplete or damaged. Starting afresh.")
            self.forget_work()
        dataset.begin(**facts)
        storage.write_bytes(storage.join(dataset.url, UNFINISHED), json.dumps(_NOTE).encode() + b"\n")
        return storage.join(self.work.url, identity)

    def forget_work(self) -> None:
        """Call it once no task is running."""
        self.dataset.gather()
        self.work.gather()
        self.work.clear(keeping=lambda name: name.startswith(_CORPUS))
        self.dataset.clear(keeping=lambda name: name == UNFINISHED)

    def finish(
        self,
    ) -> Manifest:
        """Remove the files of ours that are no part of the dataset."""
        manifest = read_manifest(self.dataset.url)
        parts = {MANIFEST, CARD, REJECTED, *(shard.path for shards in manifest.shards.values() for shard in shards)}
        if self.dataset.unfinished:
            self.dataset.gather()
        self.work.gather()
        self.work.clear()
        self.dataset.clear(keeping=parts.__contains__)
        self.dataset.finish()
        return manifest

    def _notes(self, identity: str) -> Iterator[str]:
        for step in storage.names_in(storage.join(self.work.url, identity, "done")):
            folder = f"{identity}/done/{step}"
            yield from (f"{folder}/{name}" for name in storage.names_in(storage.join(self.work.url, folder)))

    def _shards(self) -> Iterator[str]:
        """Those that are there. One that a finished task wrote and that is gone shows when it is needed."""
        return (name for name in self.dataset.names if "/" in name and self.dataset.holds(name))

    def _check_room(self, needed: Estimate) -> None:
        scratch, out = self.work.url, self.dataset.url
        places = {scratch: needed.scratch_bytes, out: needed.dataset_bytes}
        places = {path: size for path, size in places.items() if storage.is_local(path)}
        if len(places) == 2 and os.stat(scratch).st_dev == os.stat(out).st_dev:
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
        files = (storage.join(folder.url, name) for folder in (self.work, self.dataset) for name in folder.names)
        return sum(status.st_size for status in map(os.stat, filter(os.path.isfile, files)) if status.st_dev == device)
