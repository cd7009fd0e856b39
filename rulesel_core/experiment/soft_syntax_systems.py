"""The systems of Huck et al. (2014, Table 2). They train no model: each is a baseline with further features."""

from dataclasses import dataclass

from rulesel_core.dataset.label_vectors import require_vectors
from rulesel_core.dataset.manifest import Manifest


@dataclass(frozen=True)
class SoftSyntaxSystem:
    name: str
    against: str | None = None  # the row of Table 2 that it adds to, unless that is the baseline
    source: str | None = None  # the settings of the feature `source-labels`
    preferences: str | None = None  # and of `preferences`
    paper: str = "Huck 2014"

    def check(self, manifest: Manifest) -> None:
        for side, settings in (("target", self.preferences), ("source", self.source)):
            if settings is not None:
                require_vectors(manifest, side, self.name)

    def features(self, dev_source: str) -> list[str]:
        """As `--feature` takes them. `dev_source` is the file of the dev set's source sentences."""
        named = {"preferences": self.preferences, "source-labels": self.source}
        return [
            f"{name}:{settings.format(dev=dev_source)}" if settings else name
            for name, settings in named.items()
            if settings is not None
        ]


SOFT_SYNTAX_SYSTEMS = {
    system.name: system
    for system in (
        SoftSyntaxSystem("SoftSource", source=""),
        SoftSyntaxSystem("SparseSource", "SoftSource", source="sparse=all"),
        SoftSyntaxSystem("SparseSource:non-composite", "SoftSource", source="sparse=non-composite"),
        SoftSyntaxSystem("SparseSource:dev-min-occ100", "SoftSource", source="sparse=dev-min-occ100,dev={dev}"),
        SoftSyntaxSystem("SparseSource:dev-min-occ1000", "SoftSource", source="sparse=dev-min-occ1000,dev={dev}"),
        SoftSyntaxSystem("HardSource", "SoftSource", source="hard=true"),
        SoftSyntaxSystem("Preference", preferences=""),
        SoftSyntaxSystem("PreferenceSoftSource", "Preference", source="", preferences=""),
        SoftSyntaxSystem("HardPreferenceSoftSource", "PreferenceSoftSource", source="", preferences="hard=true"),
    )
}
