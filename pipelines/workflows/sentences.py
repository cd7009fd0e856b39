"""The settings that name files of new source sentences."""

from collections.abc import Iterable
from dataclasses import dataclass

from pipelines.workflows.corpus import Reading
from pipelines.workflows.settings import OptionalPath, setting
from rulesel_core.corpus import formats
from rulesel_core.scoring.sentences import find_files


@dataclass(kw_only=True)
class SourceFiles(Reading):
    """Input."""

    source: OptionalPath = setting("one sentence a line (for the command: standard input by default)", metavar="FILE")
    source_factors: OptionalPath = setting("their factors (default: SOURCE.factors, if needed)", metavar="FILE")
    source_trees: OptionalPath = setting("their trees (default: SOURCE.trees, if needed)", metavar="FILE")

    def files(self, annotations: Iterable[str]) -> dict[str, formats.Column]:
        named = {"factors": self.source_factors, "trees": self.source_trees}
        return find_files(str(self.source), named, annotations, self.encoding)
