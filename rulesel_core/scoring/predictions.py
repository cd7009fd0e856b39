"""Another trainer's scores for the candidates of a split."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.lines import read_blocks
from rulesel_core.corpus.streams import keep_pipes
from rulesel_core.dataset.reader import RowGroup, group_sizes, lengths, read_rows
from rulesel_core.scoring.evaluation import Outcomes, log_of, outcomes_of

KINDS = ("score", "probability", "cost")
_KEYS = ("example", "candidate")


def _read_text(url: str) -> tuple[np.ndarray, bool]:
    """The numbers, and whether they came as `CLASS:COST`, which is what `vw --raw_predictions` writes."""
    parts, from_vw, lines = [np.zeros(0)], False, 0
    for block in read_blocks(url):
        words = pc.ascii_split_whitespace(pa.array([block.decode(errors="replace")])).flatten()
        words = words.filter(pc.invert(pc.match_substring_regex(words, "^$|^0:")))  # VW's class 0 is the shared line
        from_vw |= b":" in block
        try:
            parts.append(pc.replace_substring_regex(words, r"^(\d+:)?\+?", "").cast(pa.float64()).to_numpy())
        except pa.ArrowInvalid as error:
            raise UsageError(
                f"{url}, at or after line {lines + 1}: {str(error)[:120]}. Give one number for each candidate, or a "
                ".parquet file with the columns example, candidate and score."
            ) from None
        lines += block.count(b"\n")
    return np.concatenate(parts), from_vw


def _in_order(url: str, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    wanted = np.repeat(sizes > 1, sizes)
    if len(values) == len(wanted):
        return values
    if len(values) != wanted.sum():
        raise UsageError(
            f"{url} holds {len(values):,} predictions, but the split has {len(wanted):,} candidates, {wanted.sum():,} "
            "of them in ambiguous examples. Check --split, and give one number for each candidate, in the order of "
            "`rulesel export` without --seed."
        )
    filled = np.ones(len(wanted))
    filled[wanted] = values
    return filled


def _by_key(url: str, table: pa.Table, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    example, candidate = (table[key].cast(pa.int64()).fill_null(-1).to_numpy() for key in _KEYS)
    known = (example >= 0) & (example < len(sizes)) & (candidate >= 0)
    known[known] = candidate[known] < sizes[example[known]]
    if not known.all():
        row = known.argmin()
        raise UsageError(
            f"{url} has candidate {candidate[row]} of example {example[row]}, which the split lacks. Check --split."
        )
    starts = np.cumsum(sizes, dtype=np.int64) - sizes
    places = starts[example] + candidate
    times = np.bincount(places, minlength=sizes.sum())
    if (wrong := (times > 1) | ((times == 0) & np.repeat(sizes > 1, sizes))).any():
        place = wrong.argmax()
        number = np.searchsorted(starts, place, "right") - 1
        raise UsageError(
            f"{url} has {times[place]} predictions for candidate {place - starts[number]} of example {number}. "
            "Check --split, and give exactly one for each candidate of each ambiguous example."
        )
    filled = np.ones(len(times))
    filled[places] = values
    return filled


def _read_parquet(url: str, sizes: np.ndarray) -> tuple[np.ndarray, str]:
    try:
        with storage.open_binary(url) as stream:
            file = pq.ParquetFile(stream)
            names = file.schema_arrow.names
            # An export that a trainer added a column to still has the true `cost`, which is no prediction.
            kind = next((name for name in KINDS[:2] if name in names), None)
            if kind is None:
                raise UsageError(
                    f"{url} has no column `score` or `probability`. Give the predictions one of the names."
                )
            keys = list(_KEYS) if set(_KEYS) <= set(names) else []
            table = file.read([*keys, kind])
        values = table[kind].cast(pa.float64()).to_numpy()
        return _by_key(url, table, values, sizes) if keys else _in_order(url, values, sizes), kind
    except pa.ArrowException as error:
        raise UsageError(f"{url} is not a Parquet file of numbers ({error}). Write it again.") from None


def read_predictions(url: str, sizes: np.ndarray, kind: str | None = None) -> np.ndarray:
    """A log-score for each candidate of examples with these numbers of candidates."""
    if url != "-" and not storage.exists(url):
        raise UsageError(f"There is no file {url}. Check the path of --predictions.")
    if url.endswith(".parquet"):
        values, found = _read_parquet(url, sizes)
    else:
        keep_pipes([url])
        values, from_vw = _read_text(url)
        values, found = _in_order(url, values, sizes), "cost" if from_vw else "score"
    kind = kind or found
    usable = (values >= 0) & (values < np.inf) if kind == "probability" else np.isfinite(values)
    if not usable.all():
        example = np.searchsorted(np.cumsum(sizes), usable.argmin(), "right")
        raise UsageError(f"{url} gives example {example} the {kind} {values[usable.argmin()]}. Check the trainer.")
    return log_of(values) if kind == "probability" else -values if kind == "cost" else values


def prediction_outcomes(url: str, kind: str | None, groups: Sequence[RowGroup], workers: int) -> Outcomes:
    batches = read_rows(groups, ["candidates.pairs", "examples.sentence"])
    sizes = np.concatenate([np.zeros(0, np.int32), *map(group_sizes, batches)])
    scores, starts = read_predictions(url, sizes, kind), np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])

    def predict(rows: pa.RecordBatch, first: int) -> np.ndarray:
        return scores[starts[first] : starts[first + lengths(rows, "examples").sum()]]

    return outcomes_of(predict, groups, workers)
