"""The steps that differ between hierarchical and string-to-tree grammars. The dataflow around them is the same."""

from typing import NamedTuple

from rulesel_core.generation import rule_filters
from rulesel_core.generation.ghkm import examples as ghkm_examples
from rulesel_core.generation.ghkm import rule_table as ghkm_table
from rulesel_core.generation.hiero import examples, rule_table
from rulesel_core.generation.tasks import Step
from rulesel_core.rules.grammar import AnyGrammar, GhkmGrammar


class Steps(NamedTuple):
    fingerprint_rules: Step
    count_rules: Step
    sum_rules: Step
    score_rules: Step
    extract_examples: Step
    attach_negatives: Step


def steps_of(grammar: AnyGrammar) -> Steps:
    if isinstance(grammar, GhkmGrammar):
        return Steps(
            ghkm_table.fingerprint_rules,
            ghkm_table.count_rules,
            ghkm_table.sum_rules,
            ghkm_table.score_rules,
            ghkm_examples.extract_examples,
            ghkm_examples.attach_negatives,
        )
    return Steps(
        rule_filters.fingerprint_rules,
        rule_table.count_rules,
        rule_table.sum_rules,
        rule_table.score_rules,
        examples.extract_examples,
        examples.attach_negatives,
    )
