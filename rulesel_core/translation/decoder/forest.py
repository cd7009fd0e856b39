"""Where the rules can apply in a run of sentences: what the features are asked about."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.ragged import offsets_of
from rulesel_core.dataset.matches import function_words
from rulesel_core.rules.parsing import Parse
from rulesel_core.scoring.matching import Matcher, Matches
from rulesel_core.translation.decoder.rules import Rules


class Forest:
    """An application is one rule at one place. They are numbered by place, then as in `rules.table`."""

    def __init__(self, rules: Rules, pairs: pa.Table) -> None:
        self.rules, self.pairs = rules, pairs
        sentences = pairs["source"].combine_chunks()
        starts = offsets_of(pc.list_value_length(sentences).fill_null(0).to_numpy())
        self.parse = Parse(rules.index, rules.numbers_of(sentences.flatten()), starts)

    @cached_property
    def places(self) -> np.ndarray:
        """Rows of side, row of `pairs`, start, end, and each hole's start and end or -1. Sorted by side."""
        return self.parse.place_rows(self.rules.grammar.max_holes)

    @cached_property
    def first_application(self) -> np.ndarray:
        return offsets_of(np.diff(self.rules.offsets)[self.places[:, 0]], np.int64)

    @cached_property
    def application_place(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.places), dtype=np.int32), np.diff(self.first_application))

    @cached_property
    def application_rule(self) -> np.ndarray:
        shifts = self.rules.offsets[self.places[:, 0]] - self.first_application[:-1]
        return np.asarray((np.arange(self.parse.applications) + shifts[self.application_place]).astype(np.int32))

    @cached_property
    def first_candidate(self) -> np.ndarray:
        """As `first_application`, had there been no table limit."""
        return offsets_of(np.diff(self.rules.all_offsets)[self.places[:, 0]], np.int64)

    @cached_property
    def matches(self) -> Matches:
        """The places as the examples that a model reads, in the same order and with all their candidates."""
        rules = self.rules
        context = rules.manifest.annotations, function_words(rules.manifest)[0]
        matcher = rules.cached(Matcher, lambda: Matcher(rules.all, rules.grammar, *context))
        return matcher.matches(self.pairs, self.places)

    def kept(self, values: np.ndarray) -> np.ndarray:
        """Of values for each example of `matches` and each of its candidates, those of the applications."""
        shifts = self.first_candidate[:-1] - self.rules.all_offsets[self.places[:, 0]]
        return np.asarray(values[shifts[self.application_place] + self.rules.row_in_all[self.application_rule]])
