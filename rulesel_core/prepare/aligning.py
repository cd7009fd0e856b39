"""Word links from eflomal (Östling and Tiedemann 2016), in both directions and symmetrised.

Train, dev and test are aligned as one text, and so by one model. (eflomal's priors would keep held-out text out of the
training, but their links are clearly worse.) A text of more than `align_at_once` pairs is dealt out evenly to several
runs, which bounds the memory.
"""

import contextlib
import functools
import hashlib
import itertools
import math
import os
import re
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from rulesel_core.base.children import Processes
from rulesel_core.base.errors import UsageError
from rulesel_core.base.extras import import_extra
from rulesel_core.base.machine import usable_cores, useful_threads
from rulesel_core.base.progress import Progress
from rulesel_core.base.work_files import can_reuse, work_lines, write_work
from rulesel_core.prepare.cleaning import CleanSplit, work_name
from rulesel_core.prepare.symmetrising import grow_diag_final_and, parse_links

STEM_LETTERS = 5
"""The aligner sees only the first letters of a word, so that inflected forms share their counts."""
_SECONDS_A_LINK = 1.6e-7  # of one core, roughly
_ALIGNER_THREADS = 6  # three samplers for each direction
_SPACE_IN_TOKEN = re.compile(r"[^\S ]")


@contextlib.contextmanager
def ticking(tick: Callable[[], None]) -> Iterator[None]:
    """Call `tick` every second, to keep progress alive beside work that reports none."""
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(1):
            tick()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _work_of(batch: "_Batch", pairs: int) -> float:
    """eflomal tries each source word for each target word, in fewer iterations the more pairs there are."""
    sides = zip(batch.lines("source"), batch.lines("target"), strict=True)
    links = sum((source.count(" ") + 1) * (target.count(" ") + 1) for source, target in sides)
    return links * max(2, 5000 / math.sqrt(pairs))


def _stems(side: str) -> str:
    return " ".join(token[:STEM_LETTERS] for token in _SPACE_IN_TOKEN.sub("_", side.lower()).split(" "))


@dataclass(frozen=True)
class _Batch:
    """The pairs of one run of the aligner, in a local folder."""

    folder: str

    def path(self, name: str) -> str:
        return os.path.join(self.folder, name)

    def lines(self, name: str) -> Iterator[str]:
        with open(self.path(name), encoding="utf-8") as stream:
            yield from stream

    def fill(self, pairs: Iterable[tuple[str, str]]) -> tuple[int, str]:
        """The number of pairs, and a digest of what the aligner sees of them."""
        count, digest = 0, hashlib.sha256()
        with open(self.path("source"), "wb") as sources, open(self.path("target"), "wb") as targets:
            for pair in pairs:
                count += 1
                for side, stream in zip(pair, (sources, targets), strict=True):
                    line = _stems(side).encode() + b"\n"
                    stream.write(line)
                    digest.update(line)
        return count, digest.hexdigest()

    def align(self) -> None:
        eflomal = import_extra("eflomal", "prepare")
        aligner = eflomal.Aligner()
        with open(self.path("source.ids"), "wb") as source, open(self.path("target.ids"), "wb") as target:
            aligner.prepare_files(self.lines("source"), source, self.lines("target"), target, None, None)
        align = functools.partial(
            eflomal.align,
            links_filename_fwd=self.path("forward"),
            links_filename_rev=self.path("backward"),
            n_samplers=aligner.n_samplers,
        )
        # `align` starts a program, which only a child of ours can end when we are killed.
        asked = os.environ.get("OMP_NUM_THREADS", "")
        most = min(int(asked) if asked.isdecimal() else aligner.n_samplers, aligner.n_samplers)  # for each direction
        threads = {"OMP_NUM_THREADS": str(useful_threads(most))}
        with Processes(1, "eflomal", "lower --align-at-once", threads) as process:
            list(process.starmap(align, [(source.name, target.name)]))

    def save_links(self, url: str, pairs: int) -> None:
        # eflomal does not notice a full disk.
        if any(sum(line.endswith("\n") for line in self.lines(name)) != pairs for name in ("forward", "backward")):
            raise UsageError(
                f"eflomal's output in {self.folder} is incomplete. Give --scratch a folder with more room."
            )
        text = bytearray()
        for forward, backward in zip(self.lines("forward"), self.lines("backward"), strict=True):
            links = grow_diag_final_and(parse_links(forward), parse_links(backward))
            text += b" ".join(b"%d-%d" % link for link in links) + b"\n"
        write_work(url, memoryview(text))


def align(splits: Sequence[CleanSplit], at_once: int, work: str, scratch: str | None) -> Iterator[str]:
    """Align now, and return the lines of links for all the splits in turn."""
    total = sum(split.size for split in splits)
    runs, urls = math.ceil(total / at_once), []
    with (
        tempfile.TemporaryDirectory(prefix="rulesel-align-", dir=scratch) as folder,
        Progress("Aligning words", total, "pairs") as progress,
    ):
        batch, pace = _Batch(folder), _SECONDS_A_LINK / min(usable_cores(), _ALIGNER_THREADS)
        for run in range(runs):
            every = itertools.chain.from_iterable(split.kept() for split in splits)
            pairs, digest = batch.fill(itertools.islice(every, run, None, runs))
            urls.append(work_name(work, "links", digest))
            if not can_reuse(urls[-1]):
                needed, started = _work_of(batch, pairs), time.monotonic()
                progress.expect(pairs, needed * pace)  # eflomal reports nothing until it ends
                batch.align()
                batch.save_links(urls[-1], pairs)
                pace = (time.monotonic() - started) / needed
            progress.advance(pairs)
    rounds = itertools.zip_longest(*map(work_lines, urls))
    return (line.removesuffix("\n") for lines in rounds for line in lines if line is not None)
