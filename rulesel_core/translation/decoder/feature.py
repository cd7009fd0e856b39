"""What a log-linear feature gives the decoder. Nothing here may depend on the weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rulesel_core.base.errors import UsageError
from rulesel_core.translation.decoder.forest import Forest
from rulesel_core.translation.decoder.rules import Rules
from rulesel_core.translation.decoder.stateful import StatefulFeature


class SparseFeatures(NamedTuple):
    """Application `i` has `values[j]` of `names[ids[j]]` for `j` from `offsets[i]` to `offsets[i + 1]`."""

    names: Sequence[str]
    offsets: np.ndarray
    ids: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Values:
    """What a feature makes of one forest. Glue rules and unknown words have no dense or sparse values."""

    dense: Mapping[str, np.ndarray] | None = None  # by a name in `Feature.weights`, a value for each application
    sparse: SparseFeatures | None = None
    forbidden: np.ndarray | None = None  # for each application
    stateful: StatefulFeature | None = None
    stateful_bytes: int = 0  # the memory that `stateful` holds on to


class Feature:
    """A subclass is built as `Subclass(table, **settings)`, and raises `UsageError` if it does not fit the table."""

    weights: Mapping[str, float] = {}
    """The names of its dense values, with their weights before tuning. Sparse ones have a colon, and start at 0."""
    annotations: Sequence[str] = ()
    """Which of "factors" and "trees" it reads from the input."""
    columns: Sequence[str] = ()
    """The columns of the rule table that it reads beyond the standard ones."""
    identity: str = ""
    """A digest of the files that it reads. Weights that were tuned under another are refused."""

    def rule_values(self, rules: Rules) -> Mapping[str, np.ndarray]:
        """Dense values that depend on the rule alone, one for each row of `rules.table`."""
        return {}

    def values(self, forest: Forest) -> Values:
        """Called from several threads at once."""
        return Values()


def is_true(setting: str, value: str) -> bool:
    if value not in ("true", "false"):
        raise UsageError(f"The setting {setting} is {value!r}. Give true or false.")
    return value == "true"
