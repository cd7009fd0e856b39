"""The setting that brings a user's own model."""

from dataclasses import dataclass
from typing import Any

from pipelines.workflows.settings import Rankers, SettingGroup, setting
from rulesel_core.base.errors import UsageError
from rulesel_core.scoring.ranker_protocol import is_ranker
from rulesel_core.scoring.user_ranker import UserRanker


@dataclass(kw_only=True)
class OwnModels(SettingGroup):
    """Your own model."""

    ranker: Rankers = setting("a model of your own; see docs/rankers.md", (), metavar="MODULE:NAME")

    def __post_init__(self) -> None:
        """In Python a ranker may also stand where a model or a system does."""
        given: dict[str, Any] = vars(self)
        for name in [name for name in ("model", "systems") if name in given]:
            listed = given[name] if isinstance(given[name], list | tuple) else [given[name]]
            if rankers := list(filter(is_ranker, listed)):
                named = given["ranker"] if isinstance(given["ranker"], list | tuple) else [given["ranker"]]
                given["ranker"] = [*rankers, *(one for one in named if one is not None)]
                given[name] = [one for one in listed if not is_ranker(one)] or None
        super().__post_init__()

    def rankers(self) -> list[UserRanker]:
        """This imports those that are named."""
        return list(map(UserRanker, self.ranker))

    def only_ranker(self) -> UserRanker:
        if len(self.ranker) > 1:
            raise UsageError("This takes one --ranker. Run it for each, or compare them with `rulesel experiment`.")
        return self.rankers()[0]
