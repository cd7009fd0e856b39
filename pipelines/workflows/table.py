"""The settings that decide a dataset's rows."""

from dataclasses import dataclass, fields, replace
from typing import Any

from pipelines.workflows.settings import CommaList, SettingGroup, declared, limit_of, setting
from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.templates import EXTRAS, Extra
from rulesel_core.generation.shards import HOLDOUT_LIMIT
from rulesel_core.rules.grammar import GRAMMARS, TABLE_FILTERS, GhkmGrammar, Grammar, Settings, flag_of

_LIMITS = {
    kind: {limit.name: limit.default for limit in fields(kind) if "help" in limit.metadata}
    for kind in (Grammar, GhkmGrammar)
}
_USUAL = Settings()


def _limit(name: str) -> Any:
    def shown(value: object) -> object:
        return ("off", "on")[value] if isinstance(value, bool) else value

    usual = ", ".join(f"{kind.name}: {shown(own[name])}" for kind, own in _LIMITS.items() if name in own)
    return limit_of(*_LIMITS, name=name, usual=usual)


@dataclass(kw_only=True)
class GrammarLimits(SettingGroup):
    """Limits of the grammar."""

    max_span: int | None = _limit("max_span")
    max_holes: int | None = _limit("max_holes")
    min_hole_source: int | None = _limit("min_hole_source")
    min_hole_target: int | None = _limit("min_hole_target")
    min_words: int | None = _limit("min_words")
    max_source_symbols: int | None = _limit("max_source_symbols")
    max_target_symbols: int | None = _limit("max_target_symbols")
    max_scope: int | None = _limit("max_scope")
    adjacent_source_holes: bool | None = _limit("adjacent_source_holes")
    adjacent_target_holes: bool | None = _limit("adjacent_target_holes")
    hole_first_in_target: bool | None = _limit("hole_first_in_target")
    require_aligned_word: bool | None = _limit("require_aligned_word")
    tight_phrases: bool | None = _limit("tight_phrases")
    fractional_counts: bool | None = _limit("fractional_counts")
    max_nodes: int | None = _limit("max_nodes")
    max_rule_depth: int | None = _limit("max_rule_depth")
    max_rule_size: int | None = _limit("max_rule_size")
    minimal: bool | None = _limit("minimal")
    allow_unary: bool | None = _limit("allow_unary")
    strip_labels: bool | None = _limit("strip_labels")


@dataclass(kw_only=True)
class TableSettings(GrammarLimits):
    """Rule table."""

    holdout: int | None = setting("set so many training pairs aside as dev", within=(0, HOLDOUT_LIMIT))
    grammar: str = setting("the kind of rules", _USUAL.grammar.name, choices=GRAMMARS)
    table_filter: str = setting("which rules to keep", _USUAL.table_filter, choices=TABLE_FILTERS)
    top: int | None = setting("keep only so many target sides of each source side, the most probable")
    max_occurrences: int = setting("skip a pair that gives more occurrences", _USUAL.max_occurrences)
    label_vectors: CommaList = setting(
        "count the tree labels of each rule's span and holes on these sides", metavar="source,target"
    )
    hole_translations: bool = setting("store the edges and length of each hole's translation", False)
    matches: bool = setting("also write the places where a source side matches, extracted or not", False)

    def table(self) -> Settings:
        names = [name for name, one in declared(type(self)).items() if one.group is GrammarLimits]
        limits = {name: value for name in names if (value := getattr(self, name)) is not None}
        grammar = GRAMMARS[self.grammar]
        if foreign := [name for name in limits if name not in _LIMITS[type(grammar)]]:
            owners = " or ".join(name for name, other in GRAMMARS.items() if foreign[0] in _LIMITS[type(other)])
            raise UsageError(
                f"{flag_of(foreign[0])} does not apply to --grammar {grammar.name}. "
                f"Leave it out, or choose --grammar {owners}."
            )
        sides = tuple(sorted(set(self.label_vectors or ())))
        return self.fill(Settings, grammar=replace(grammar, **limits), label_vectors=sides)

    def extras(self) -> tuple[Extra, ...]:
        extras = tuple(extra for extra in EXTRAS if getattr(self, extra))
        if extras and isinstance(GRAMMARS[self.grammar], GhkmGrammar):
            raise UsageError(
                f"{flag_of(extras[0])} serves models of hierarchical rules. "
                "Leave it out, or choose --grammar hiero or chiang."
            )
        return extras
