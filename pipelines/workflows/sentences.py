"""The settings that name files of new source sentences, and say whether text is raw."""

from collections.abc import Iterable
from dataclasses import dataclass

from pipelines.workflows.corpus import Reading
from pipelines.workflows.settings import OptionalPath, SettingGroup, setting
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import formats
from rulesel_core.prepare.folder import check_prepared
from rulesel_core.scoring.raw_sentences import annotated_but_raw
from rulesel_core.scoring.sentences import find_files


@dataclass(kw_only=True)
class RawOrPrepared(SettingGroup):
    """Raw text. By default, text that looks raw is prepared as the training corpus was."""

    raw: bool = setting("prepare the text even if it does not look raw", False)
    prepared: bool = setting("take the tokens as they are", False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.raw and self.prepared:
            raise UsageError("--raw and --prepared do not go together. Leave one of them out.")

    @property
    def is_raw(self) -> bool | None:
        return self.raw if self.raw or self.prepared else None


@dataclass(kw_only=True)
class SourceFiles(RawOrPrepared, Reading):
    """Input."""

    source: OptionalPath = setting("one sentence a line (the command reads standard input by default)", metavar="FILE")
    source_factors: OptionalPath = setting("their factors (default: SOURCE.factors, if needed)", metavar="FILE")
    source_trees: OptionalPath = setting("their trees (default: SOURCE.trees, if needed)", metavar="FILE")
    compose_accents: bool = setting("read the text in Unicode's form NFC", False)

    def files(self, annotations: Iterable[str]) -> dict[str, formats.Column]:
        if self.raw and (self.source_factors or self.source_trees):
            raise annotated_but_raw()
        check_prepared(str(self.source))
        named = {"factors": self.source_factors, "trees": self.source_trees}
        return find_files(str(self.source), named, annotations, self.encoding)
