"""A user's own model as log-linear features: its scores as those of a selection model, and its further columns."""

import hashlib
import itertools
from collections.abc import Collection, Mapping

import numpy as np

from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.reader import group_sizes
from rulesel_core.scoring.scorer import RankerScoring
from rulesel_core.scoring.sentences import Input
from rulesel_core.scoring.user_ranker import UserRanker, log_softmax
from rulesel_core.translation.decoder.feature import Feature, Values
from rulesel_core.translation.decoder.forest import Forest
from rulesel_core.translation.decoder.rules import StoredTable
from rulesel_core.translation.features.selection import LOWEST_PROBABILITY, has_familiar_holes

RANKER = "ranker"
_TRIED_SENTENCES = 8


def ranker_settings(table: StoredTable, ranker: UserRanker, sample: Input, taken: Collection[str]) -> dict[str, str]:
    """What a system records of a ranker, from a try on some sentences. Its values avoid the names that are `taken`.

    A name does not tell that the ranker was trained again. So a digest of its answers keeps unfinished tuning from
    going on with another.
    """
    scoring = RankerScoring(ranker, table.url)
    names = (f"{RANKER}{number if number > 1 else ''}" for number in itertools.count(1))
    name = next(name for name in names if name not in taken and f"{name}_holes" not in taken)
    for pairs in (sample.pairs.slice(0, _TRIED_SENTENCES), sample.pairs):
        for scored in scoring.scored(sample._replace(pairs=pairs)):
            if len(scored.probabilities):
                answers, columns = scored.flat(scoring.grammar.max_holes), list(scored.scores)[1:]
                rounded = b"".join((np.round(answers[column].to_numpy(), 2) + 0).tobytes() for column in scored.scores)
                return {
                    RANKER: ranker.name,
                    "name": name,
                    "columns": ",".join(columns),
                    "prefix": f"{name}_" if {*columns} & {*taken, name, f"{name}_holes"} else "",
                    "digest": hashlib.sha256(rounded).hexdigest()[:16],
                }
    raise UsageError(f"No rule matches the dev set, so the ranker {ranker.name} has nothing to rank. Check --dev.")


class RankerFeature(Feature):
    def __init__(self, table: StoredTable, settings: Mapping[str, str], ranker: UserRanker) -> None:
        self._manifest, self._ranker, self._name = table.manifest, ranker, settings["name"]
        self._columns = {column: settings["prefix"] + column for column in settings["columns"].split(",") if column}
        if self._columns and not ranker.has_features:
            raise UsageError(
                f"The system was tuned with the features {', '.join(self._columns)} of {settings[RANKER]}, and the "
                f"ranker {ranker.name} has no features(). Give the original, or tune again."
            )
        self.weights = {self._name: 0.2, f"{self._name}_holes": 0.0}
        if twice := self.weights.keys() & self._columns.values():
            raise UsageError(f"The ranker {ranker.name} has a feature {min(twice)}, as the decoder has. Rename it.")
        self.weights |= dict.fromkeys(self._columns.values(), 0.0)
        self.annotations = ranker.annotations(table.manifest)

    def values(self, forest: Forest) -> Values:
        matches = forest.matches
        scores, features = self._ranker.ask_about(forest.pairs, forest.places, matches, self._manifest, self._columns)
        logs = np.maximum(forest.kept(log_softmax(scores, group_sizes(matches.rows))), np.log(LOWEST_PROBABILITY))
        dense = {self._name: logs, f"{self._name}_holes": logs * has_familiar_holes(forest)}
        return Values(dense | {name: forest.kept(features[column]) for column, name in self._columns.items()})
