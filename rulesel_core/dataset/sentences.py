"""The sentence pairs that a dataset was made from. `docs/dataset.md` describes them."""

import shlex
from collections.abc import Collection, Iterator, Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.pairs import annotated_factors, pair_schema, with_schema
from rulesel_core.dataset.manifest import DatasetShard, Manifest, shard_urls
from rulesel_core.dataset.reader import RowGroup, naming_damage, rule_batches
from rulesel_core.dataset.writer import write_row_groups
from rulesel_core.rules.grammar import Settings

SENTENCES_PER_GROUP = 4096


def sentence_part(split: str) -> str:
    """The folder of a split's sentences, and their entry among the manifest's shards."""
    return f"sentences/{split}"


def sentence_schema(annotations: Collection[str], settings: Settings) -> pa.Schema:
    """The columns of pairs that such a dataset fills."""
    filled = {
        "pos": "factors" in annotations,
        "lemma": "factors" in annotations,
        "source_tree": "trees" in annotations,
        "target_tree": settings.reads_target_trees,
    }
    return pa.schema([field for field in pair_schema(annotated_factors(annotations)) if filled.get(field.name, True)])


def write_sentences(dataset: str, path: str, pairs: pa.Table, schema: pa.Schema) -> DatasetShard | None:
    """Nothing is written if there are no pairs."""
    pairs, numbers = with_schema(pairs, schema), pairs["sentence"].to_numpy()
    ordered = pairs if (numbers[1:] > numbers[:-1]).all() else pairs.sort_by("sentence")
    groups = ordered.combine_chunks().to_batches(SENTENCES_PER_GROUP) if len(pairs) else []
    return write_row_groups(dataset, path, groups, write_statistics=["sentence"])


def require_sentences(manifest: Manifest, dataset: str = "DATASET") -> None:
    if sentence_part("train") not in manifest.shards:
        corpus = " ".join(f"--{split} PREFIX" for split in manifest.splits)
        raise UsageError(
            f"{dataset} holds no sentences, because an earlier rulesel made it. Add them from its corpus with "
            f"`rulesel upgrade {shlex.quote(dataset)} {corpus}`, leaving out a split that was held out."
        )


def sentence_urls(dataset: str, manifest: Manifest, split: str) -> list[str]:
    if split not in manifest.splits:
        raise UsageError(f"{dataset} has no {split} split. Generate it with --{split} PREFIX.")
    require_sentences(manifest, dataset)
    return shard_urls(dataset, manifest, sentence_part(split))


def sentence_groups(dataset: str, manifest: Manifest, split: str) -> list[RowGroup]:
    """Their `examples` count sentences."""
    groups = []
    for url in sentence_urls(dataset, manifest, split):
        with naming_damage(url), storage.open_binary(url) as stream:
            metadata = pq.read_metadata(stream)
            groups += [RowGroup(url, at, metadata.row_group(at).num_rows) for at in range(metadata.num_row_groups)]
    return groups


def read_sentences(
    dataset: str, manifest: Manifest, split: str, columns: Sequence[str] | None = None
) -> Iterator[pa.RecordBatch]:
    """The kept pairs of a split, in the order of the corpus."""
    return rule_batches(sentence_urls(dataset, manifest, split), columns, SENTENCES_PER_GROUP)
