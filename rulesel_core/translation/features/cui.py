"""The sub-models of Cui et al. (2010) as log-linear features: each on its own (section 4.3), or their joint score."""

import math

import numpy as np

from rulesel_core.base.errors import UsageError
from rulesel_core.model import load_model
from rulesel_core.scoring.joint import PHI, THETA, JointModel
from rulesel_core.scoring.scorer import dataset_of
from rulesel_core.translation.decoder.feature import Feature, Values, is_true
from rulesel_core.translation.decoder.forest import Forest
from rulesel_core.translation.decoder.rules import StoredTable

SUB_MODELS = ("cfsm", "cbsm", "cftm", "cbtm")
_SMALLEST = 1e-30  # a sigmoid can round to 0


class JointSelection(Feature):
    def __init__(
        self, table: StoredTable, model: str, name: str = "cui", joint: str = "false", theta: str = "", phi: str = ""
    ) -> None:
        joined = is_true("joint of the feature cui", joint)
        if (theta or phi) and not joined:
            raise UsageError("The settings theta and phi of the feature cui weigh the joint score. Add joint=true.")
        self._name = name
        self._shares = (_share("theta", theta, THETA), _share("phi", phi, PHI)) if joined else None
        loaded = load_model(model)
        self._model = JointModel(loaded, *table)
        dataset_of(loaded, model, table.url)
        self.weights = {f"{name}_joint": 0.1} if self._shares else {f"{name}_{part}": 0.025 for part in SUB_MODELS}
        self.annotations = sorted({template.needs for template in loaded.system.at_level("context") if template.needs})
        self.identity = self._model.identity

    def values(self, forest: Forest) -> Values:
        scores = self._model.scores(forest.matches.rows)
        parts = {part: getattr(scores, part) for part in SUB_MODELS}
        chosen = {"joint": scores.interpolated(*self._shares)} if self._shares else parts
        return Values({f"{self._name}_{part}": np.log(forest.kept(p).clip(_SMALLEST)) for part, p in chosen.items()})


def _share(setting: str, text: str, default: float) -> float:
    try:
        share = float(text or default)
    except ValueError:
        share = math.nan
    if not 0 <= share <= 1:
        raise UsageError(f"The setting {setting} of the feature cui is {text!r}. Give a number from 0 to 1.")
    return share
