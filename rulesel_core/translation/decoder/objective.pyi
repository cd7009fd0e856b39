from collections.abc import Sequence

import numpy as np

from rulesel_core.rules.parsing import Parse
from rulesel_core.translation.decoder.stateful import StatefulFeature
from rulesel_core.translation.language_model.queries import Queries

class Objective:
    parse: Parse
    names: list[str]
    def __init__(
        self,
        parse: Parse,
        queries: Queries,
        model_words: np.ndarray,
        estimates: np.ndarray,
        rule_values: np.ndarray,
        names: Sequence[str],
    ) -> None: ...
    def add_dense(self, name: str, values: np.ndarray) -> None: ...
    def add_sparse(self, names: Sequence[str], offsets: np.ndarray, ids: np.ndarray, values: np.ndarray) -> None: ...
    def forbid(self, applications: np.ndarray) -> None: ...
    def add_stateful(self, feature: StatefulFeature) -> None: ...
