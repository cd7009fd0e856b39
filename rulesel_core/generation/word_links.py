"""The word translation tables, from the links that the surveys counted. A bucket has a range of given words."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base import storage
from rulesel_core.generation.ghkm.shuffling import received, send
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import SIDES, Lexicon, Numbers
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.side_data import load_arrays, store_arrays
from rulesel_core.generation.survey import ShardSurvey


@dataclass(frozen=True)
class WeightsPart:
    bucket: int
    url: str


def send_links(job: Job, survey: ShardSurvey, lexicon: Lexicon) -> Iterator[Blocks]:
    """Sends "links" twice, with the lexicon's ids: by their source word and by their target word."""
    if survey.links is None:
        return
    arrays, words = load_arrays(survey.links), lexicon.words
    links, counts = arrays["link"].to_numpy(), arrays["count"].to_numpy()
    ends = [
        pc.index_in(arrays[side], words.vocabulary[side]).to_numpy()[own]
        for side, own in zip(SIDES, (links >> 32, links & 0xFFFFFFFF), strict=True)
    ]
    numbers = [_ranges(words.counts(side), job.word_buckets)[ids] for side, ids in zip(SIDES, ends, strict=True)]
    rows = {
        "side": np.repeat(np.arange(2, dtype=np.int8), len(links)),
        "given": np.concatenate(ends),
        "word": np.concatenate(ends[::-1]),
        "count": np.tile(counts, 2),
    }
    yield send("links", pa.table(rows), np.concatenate(numbers), job.word_buckets)


def _ranges(counts: Numbers, buckets: int) -> Numbers:
    """Each word's bucket. A word has more different links the more frequent it is, and NULL as many as any."""
    work = np.sqrt(np.append(counts.max(), counts[1:])).astype(np.int64) + 1
    numbers: Numbers = (np.cumsum(work) - work) * buckets // work.sum()
    return numbers


def weigh_links(job: Job, bucket: Bucket) -> Iterator[WeightsPart]:
    """w(word | given), ordered by both."""
    rows = received(bucket, "links")
    arrays: dict[str, np.ndarray] = {}
    assert rows is not None
    for number, side in enumerate(SIDES):
        own = rows.filter(rows["side"].to_numpy() == number)
        links = own["given"].to_numpy().astype(np.int64) << 32 | own["word"].to_numpy()
        order = np.argsort(links)
        firsts = np.flatnonzero(np.diff(links[order], prepend=-1))
        links, counts = links[order[firsts]], np.add.reduceat(own["count"].to_numpy()[order], firsts)
        given, row, sizes = np.unique(links >> 32, return_inverse=True, return_counts=True)
        exact = counts / np.bincount(row, counts)[row]
        # Moses keeps seven decimals. So do we, for equal scores, unless that would make a seen translation impossible.
        rounded = exact.round(7)
        arrays |= {
            f"given {side}": given,
            f"sizes given {side}": sizes,
            f"word given {side}": links.astype(np.int32),
            f"weight given {side}": np.where(rounded > 0, rounded, exact),
        }
    yield WeightsPart(bucket.number, store_arrays(storage.join(job.scratch, "weights"), arrays))


def add_weights(job: Job, parts: Iterable[WeightsPart], lexicon: Lexicon) -> Iterator[Lexicon]:
    yield replace(lexicon, weights=tuple(url for _, url in sorted({part.bucket: part.url for part in parts}.items())))
