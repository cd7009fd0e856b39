"""Rules as the grammar files of the Moses and cdec decoders."""

import re
from collections.abc import Callable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base import storage
from rulesel_core.base.progress import warn
from rulesel_core.dataset.candidate_sets import links_of, symbols_of
from rulesel_core.export.sides import cdec_label, left_labels, moses_label, written_sides
from rulesel_core.export.text import concatenate, numbers, text_of

SCORES = ("p_source_given_target", "lex_source_given_target", "p_target_given_source", "lex_target_given_source")
SELECTION_SCORE = "p_rule_selection"
"""A batch of rules that has this column gets it as a fifth score."""

LOWEST_LOG = -100.0  # where Moses cuts off too

MOSES_GLUE = """\
<s> [X] ||| <s> [S] ||| 1 ||| 0-0 ||| 0 ||| |||
[X][S] </s> [X] ||| [X][S] </s> [S] ||| 1 ||| 0-0 1-1 ||| 0 ||| |||
[X][S] [X][X] [X] ||| [X][S] [X][X] [S] ||| 2.718 ||| 0-0 1-1 ||| 0 ||| |||
"""

_MOSES_INI = """\
# Untuned weights and no language model. To add one, put
#   KENLM name=LM0 factor=0 order=5 path=FILE
# under [feature] and `LM0= 0.5` under [weight].
[input-factors]
0

[mapping]
0 T 0
1 T 1

[search-algorithm]
3

[inputtype]
3

[non-terminals]
X

[cube-pruning-pop-limit]
1000

[max-chart-span]
{max_span}
1000

[feature]
UnknownWordPenalty
WordPenalty
PhrasePenalty
{loader} name=TranslationModel0 num-features={scores} input-factor=0 output-factor=0 table-limit=20 path={table}
PhraseDictionaryMemory name=TranslationModel1 num-features=1 input-factor=0 output-factor=0 path={glue}

[weight]
UnknownWordPenalty0= 1
WordPenalty0= -1
PhrasePenalty0= 0.2
TranslationModel0= {weights}
TranslationModel1= 1
"""


def moses_ini(table: str, glue: str, max_span: int, per_sentence: bool = False) -> str:
    """With `per_sentence`, `table` is a folder of `grammar.N.gz` files whose rules have the fifth score."""
    scores = len(SCORES) + per_sentence
    loader = "PhraseDictionaryALSuffixArray" if per_sentence else "PhraseDictionaryMemory"
    weights = " ".join(["0.2"] * scores)
    return _MOSES_INI.format(loader=loader, table=table, glue=glue, max_span=max_span, scores=scores, weights=weights)


def is_our_ini(text: str) -> bool:
    """Whether it is as `moses_ini` gave it. One that somebody has edited is theirs."""
    pattern = ".+".join(map(re.escape, re.split(r"\{\w+\}", _MOSES_INI.replace("{weights}", "\0"))))
    return re.fullmatch(pattern.replace("\0", r"0\.2( 0\.2)*") + r"(\n\[unknown-lhs\]\n.+\n)?", text) is not None


def warn_of_spaces(url: str) -> None:
    if " " in storage.absolute(url):
        warn(f"Moses cannot read a path with a space from its moses.ini. Move {url} and edit the paths there.")


def _score_names(rules: pa.RecordBatch) -> list[str]:
    return [name for name in (*SCORES, SELECTION_SCORE) if name in rules.schema.names]


def moses_lines(rules: pa.RecordBatch, properties: Sequence[pa.Array] = ()) -> memoryview:
    def spaced(*names: str) -> pa.Array:
        return pc.binary_join_element_wise(*(numbers(rules[name]) for name in names), " ")

    source, target = (
        written_sides(rules, side, moses_label, lambda labels, _: concatenate("[X][", labels, "]"))
        for side in ("source", "target")
    )
    fields = [
        concatenate(source, " [X]"),
        concatenate(target, " [", left_labels(rules, moses_label), "]"),
        spaced(*_score_names(rules)),
        rules["links"],
        spaced("target_count", "source_count", "count"),
        concatenate("|||", *properties, "\n"),
    ]
    return text_of(pc.binary_join_element_wise(*fields, " ||| "))


def _word_links(rules: pa.RecordBatch) -> pa.Array:
    """cdec pairs holes by their numbers, and takes every link for a link between words."""
    source = symbols_of(rules["source"])
    links = links_of(rules["links"], source, symbols_of(rules["target"]))
    between_words = ~source.is_hole[links.source]
    return pc.binary_join(links.lists(between_words, links.text.filter(between_words)), " ")


def cdec_lines(rules: pa.RecordBatch) -> memoryview:
    scores = [
        concatenate(f"log_{name}=", numbers(pc.max_element_wise(pc.ln(rules[name]), LOWEST_LOG)))
        for name in _score_names(rules)
    ]
    source, target = (
        written_sides(rules, side, cdec_label, lambda labels, holes: concatenate("[", labels, ",", holes, "]"))
        for side in ("source", "target")
    )
    left = concatenate("[", left_labels(rules, cdec_label), "]")
    fields = [left, source, target, pc.binary_join_element_wise(*scores, " "), concatenate(_word_links(rules), "\n")]
    return text_of(pc.binary_join_element_wise(*fields, " ||| "))


GRAMMAR_WRITERS: dict[str, Callable[[pa.RecordBatch], memoryview]] = {"moses": moses_lines, "cdec": cdec_lines}
