"""A dataset's counts."""

from dataclasses import KW_ONLY, dataclass

from pipelines.workflows.calling import Result, workflow
from pipelines.workflows.settings import Path, SettingGroup, setting
from rulesel_core.dataset.diversity import rule_diversity
from rulesel_core.dataset.manifest import read_manifest, shard_urls
from rulesel_core.rules.grammar import GhkmGrammar


@dataclass
class StatsSettings(SettingGroup):
    dataset: Path = setting("a dataset, or the folder of a run", required=True, of_run="dataset")
    _: KW_ONLY
    diversity: bool | None = setting(
        "read the training examples to show how many rules compete (default: for --grammar ghkm)"
    )


@workflow(StatsSettings)
def stats(given: StatsSettings) -> Result:
    """The counts of a dataset, after checking that all its files are there."""
    manifest = read_manifest(given.dataset)
    for part in manifest.shards:
        shard_urls(given.dataset, manifest, part)
    wanted = isinstance(manifest.settings.grammar, GhkmGrammar) if given.diversity is None else given.diversity
    diversity = rule_diversity(given.dataset, manifest) if wanted else None
    return Result(given.dataset, manifest.stats() | ({"diversity": diversity} if diversity else {}))
