"""Which rules are extracted, and which of them enter the rule table."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, ClassVar

from rulesel_core.base.errors import UsageError

SPAN_LIMIT = 30
HOLE_LIMIT = 4


def _limit(default: int, lowest: int, highest: int, meaning: str) -> Any:
    return field(default=default, metadata={"range": (lowest, highest), "help": meaning})


def _switch(default: bool, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _check_ranges(grammar: Any) -> None:
    for limit in fields(grammar):
        lowest, highest = limit.metadata.get("range", (None, None))
        value = getattr(grammar, limit.name)
        if lowest is not None and not lowest <= value <= highest:
            raise UsageError(f"{flag_of(limit.name)} is {value}. Give a number from {lowest} to {highest}.")


@dataclass(frozen=True)
class Grammar:
    """The limits of hierarchical rule extraction. The defaults are those of Moses' `extract-rules`."""

    string_to_tree: ClassVar[bool] = False
    labelled: ClassVar[bool] = False

    name: str = "hiero"
    max_span: int = _limit(10, 1, SPAN_LIMIT, "most words in an initial phrase, on each side")
    max_holes: int = _limit(2, 0, HOLE_LIMIT, "most holes in a rule")
    min_hole_source: int = _limit(2, 1, SPAN_LIMIT, "fewest source words that a hole covers")
    min_hole_target: int = _limit(1, 1, SPAN_LIMIT, "fewest target words that a hole covers")
    min_words: int = _limit(1, 0, SPAN_LIMIT, "fewest words on each side of a rule with holes")
    max_source_symbols: int = _limit(5, 1, 999, "most words and holes in a source side")
    max_target_symbols: int = _limit(999, 1, 999, "most words and holes in a target side")
    max_scope: int = _limit(999, 0, 999, "most holes at an edge of the source side plus pairs of adjacent holes")
    adjacent_source_holes: bool = _switch(False, "let holes touch in the source side")
    adjacent_target_holes: bool = _switch(True, "let holes touch in the target side")
    hole_first_in_target: bool = _switch(True, "let a target side begin with a hole")
    require_aligned_word: bool = _switch(True, "a rule with holes must keep a linked word")
    tight_phrases: bool = _switch(False, "initial phrases must begin and end with linked words")
    fractional_counts: bool = _switch(True, "the rules of one initial phrase share a count of 1")

    def __post_init__(self) -> None:
        _check_ranges(self)


@dataclass(frozen=True)
class GhkmGrammar:
    """The limits of string-to-tree rule extraction. The defaults are those of Moses' `extract-ghkm`."""

    string_to_tree: ClassVar[bool] = True
    max_holes: ClassVar[int] = HOLE_LIMIT
    """How many holes have example columns of their own. A rule may have more."""
    min_hole_source: ClassVar[int] = 1

    name: str = "ghkm"
    max_nodes: int = _limit(15, 1, 999, "most tree nodes in a composed rule")
    max_rule_depth: int = _limit(3, 0, 999, "most inner nodes on one path of a composed rule, preterminals aside")
    max_rule_size: int = _limit(3, 0, 999, "most inner nodes in a composed rule, preterminals aside")
    max_scope: int = _limit(3, 0, 999, "most holes at an edge of the source side plus pairs of adjacent holes")
    minimal: bool = _switch(False, "extract minimal rules only")
    allow_unary: bool = _switch(False, "keep rules whose source side is one hole")
    strip_labels: bool = _switch(False, "drop the target labels, and pool the rules that then are equal")
    max_span: int = field(default=20, metadata={"range": (1, SPAN_LIMIT)})
    """The most words that a rule covers in a new sentence, as in Moses' decoder. Extraction has no such limit."""

    def __post_init__(self) -> None:
        _check_ranges(self)
        if self.allow_unary and self.strip_labels:
            raise UsageError("Without labels a unary rule only rewrites X as X. Leave out --allow-unary.")

    @property
    def labelled(self) -> bool:
        """Whether rules have `hole_labels` and a `label`."""
        return not self.strip_labels


AnyGrammar = Grammar | GhkmGrammar

GRAMMARS: dict[str, AnyGrammar] = {
    "hiero": Grammar(),
    "chiang": Grammar(name="chiang", tight_phrases=True, min_hole_source=1),
    "ghkm": GhkmGrammar(),
}

TABLE_FILTERS = ("significance", "cooccurrence", "none")
LABEL_VECTORS = ("source", "target")

_TABLE_SETTINGS = ("grammar", "table_filter", "top", "max_occurrences")


@dataclass(frozen=True)
class Settings:
    """All that decides a dataset's rows, apart from the corpus."""

    grammar: AnyGrammar = GRAMMARS["hiero"]
    table_filter: str = TABLE_FILTERS[0]
    top: int | None = None
    max_occurrences: int = 2_000_000
    """A pair that gives more, as long runs of unaligned words do, is skipped and counted."""
    label_vectors: tuple[str, ...] = ()
    """The sides whose tree labels are counted for each rule (Huck et al. 2014)."""

    def __post_init__(self) -> None:
        if self.table_filter not in TABLE_FILTERS:
            raise UsageError(f"--table-filter is {self.table_filter!r}. Choose one of {', '.join(TABLE_FILTERS)}.")
        if self.tests_cooccurrence and self.grammar.string_to_tree:
            raise UsageError(
                "--table-filter cooccurrence looks for a rule's words, and many string-to-tree rules have none. "
                "Choose significance or none."
            )
        if self.top is not None and self.top < 1:
            raise UsageError(f"--top is {self.top}. Give 1 or more, or leave it out to keep every target side.")
        if not 1 <= self.max_occurrences <= 100_000_000:
            raise UsageError(f"--max-occurrences is {self.max_occurrences}. Give a number from 1 to 100000000.")
        if unknown := set(self.label_vectors) - set(LABEL_VECTORS):
            raise UsageError(f"--label-vectors has {min(unknown)!r}. Give source, target or source,target.")
        if "target" in self.label_vectors and self.grammar.labelled:
            raise UsageError(
                "These rules have target labels already. Add --strip-labels, or leave target out of --label-vectors."
            )

    @property
    def reads_target_trees(self) -> bool:
        return self.grammar.string_to_tree or "target" in self.label_vectors

    @property
    def tests_cooccurrence(self) -> bool:
        return self.table_filter == "cooccurrence"

    @property
    def least_pairs(self) -> int:
        """A rule that is extracted from fewer training pairs cannot pass the table filter."""
        return 2 if self.table_filter == "significance" else 1

    def of_table(self) -> dict[str, Any]:
        """The settings that decide which rules the table has, and their scores."""
        return {name: value for name, value in asdict(self).items() if name in _TABLE_SETTINGS}

    def stored(self) -> dict[str, Any]:
        """As a manifest has them. The others stand there only when used, so that older readers open the dataset."""
        return {name: value for name, value in asdict(self).items() if name in _TABLE_SETTINGS or value}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Settings":
        kind = GhkmGrammar if stored["grammar"]["name"] == GhkmGrammar.name else Grammar
        values: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in stored.items()}
        return cls(**{**values, "grammar": kind(**stored["grammar"])})
