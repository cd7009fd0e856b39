"""Adding the sentence pairs to a dataset that was written without them."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.file_lists import checked_files
from rulesel_core.base.folder_kinds import DATASET
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.base.progress import Progress, say
from rulesel_core.corpus.reader import Corpus
from rulesel_core.dataset.card import write_card
from rulesel_core.dataset.manifest import REJECTED, DatasetShard, Manifest, read_manifest, write_manifest
from rulesel_core.dataset.sentences import sentence_part, sentence_schema, write_sentences
from rulesel_core.dataset.writer import shard_path, write_empty
from rulesel_core.generation.lexicon import without_sentences
from rulesel_core.generation.shards import Intake, take_in


def add_sentences(dataset: str, corpora: Mapping[str, Corpus]) -> Manifest:
    """The corpus must be the one that the dataset was made from. No rule or example changes, so models still fit."""
    manifest = read_manifest(dataset)
    if sentence_part("train") in manifest.shards:
        say(f"{dataset} already holds its sentences.")
        return manifest
    if "train" not in manifest.shards:
        raise UsageError(f"{dataset} is the rule table of a packed system, and has no examples. Name its dataset.")
    with OutputFolder(dataset, DATASET) as folder, tempfile.TemporaryDirectory(prefix="rulesel-corpus-") as work:
        intake = _read_again(dataset, manifest, corpora, work)
        added = _write(folder.url, manifest, intake)
        manifest = replace(manifest, shards=manifest.shards | added)
        write_card(folder.url, manifest)
        write_manifest(folder.url, manifest)  # until now the dataset was as before
        folder.finish()
    return manifest


def _read_again(dataset: str, manifest: Manifest, corpora: Mapping[str, Corpus], work: str) -> Intake:
    if "test" in manifest.splits and "test" not in corpora:
        raise UsageError(f"{dataset} has a test split. Give its corpus with --test PREFIX.")
    dev = None if "dev" in corpora else manifest.splits.get("dev")  # it may have been held out from training
    holdout = dev.sentences + sum(dev.rejected.values()) if dev else 0
    intake = take_in({s: corpora[s] for s in manifest.splits if s in corpora}, work, holdout, manifest.settings)
    if other := [split for split in manifest.splits if intake.digests.get(split) != manifest.inputs[split]]:
        raise UsageError(
            f"These are not the {other[0]} pairs that {dataset} was made from. Give the corpus and the flags "
            "for reading it as `generate` had them, with any factors and trees"
            + (", and with --dev if it had that." if dev else ".")
        )
    return intake


def _write(dataset: str, manifest: Manifest, intake: Intake) -> dict[str, list[DatasetShard]]:
    skipped: dict[str, list[int]] = {split: [] for split in manifest.splits}
    for line in storage.read_bytes(checked_files(dataset, DATASET).checked(REJECTED)).decode().splitlines()[1:]:
        split, sentence, _ = line.split("\t")
        skipped[split].append(int(sentence))
    schema, shards, added = sentence_schema(manifest.annotations, manifest.settings), intake.shards(workers=1), {}
    with Progress("Writing the sentences", len(shards), "shards") as progress:
        for split, counts in manifest.splits.items():
            own, part, files = [shard for shard in shards if shard.split == split], sentence_part(split), []
            for number, shard in enumerate(own):
                pairs = without_sentences(shard.read(), skipped[split])
                if written := write_sentences(dataset, shard_path(part, number, len(own), ""), pairs, schema):
                    files.append(written)
                progress.advance()
            if sum(file.rows for file in files) != counts.sentences:
                raise UsageError(f"{REJECTED} of {dataset} does not agree with its manifest. Copy the dataset again.")
            added[part] = files or [write_empty(dataset, shard_path(part, 0, 1, ""), schema)]
    return added
