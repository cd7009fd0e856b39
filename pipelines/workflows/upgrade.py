"""From a dataset of version 0.1.0 to one with its sentences."""

from dataclasses import dataclass, replace

from pipelines.workflows.calling import workflow
from pipelines.workflows.corpus import AlignedText, with_prepared_corpora
from pipelines.workflows.settings import Path, setting
from rulesel_core.batches.api import Dataset
from rulesel_core.corpus.files import UNNAMED_LANGUAGES
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.generation.upgrading import add_sentences


@dataclass
class UpgradeSettings(AlignedText):
    dataset: Path = setting("a dataset without sentences, or the folder of its run", required=True, of_run="dataset")


@workflow(UpgradeSettings)
def upgrade(given: UpgradeSettings) -> Dataset:
    """Add the sentence pairs to a dataset, from the corpus that it was generated from."""
    languages = read_manifest(given.dataset).languages
    if not given.langs and languages != UNNAMED_LANGUAGES:
        given = replace(given, langs=",".join(languages))
    add_sentences(given.dataset, with_prepared_corpora(given).corpora())
    return Dataset(given.dataset)
