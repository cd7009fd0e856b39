"""The columns of a dataset. `docs/dataset.md` describes each."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.corpus.pairs import SPLITS as SPLITS
from rulesel_core.dataset.label_columns import label_fields
from rulesel_core.dataset.templates import offered_templates
from rulesel_core.rules.grammar import AnyGrammar, Settings

EXAMPLES_PER_ROW = 256

RULE_SCHEMA = pa.schema(
    [
        ("source", pa.string()),
        ("target", pa.string()),
        ("links", pa.string()),  # `0-2 1-1 2-0`: symbol positions, holes included
        ("p_source_given_target", pa.float64()),
        ("lex_source_given_target", pa.float64()),
        ("p_target_given_source", pa.float64()),
        ("lex_target_given_source", pa.float64()),
        ("count", pa.float64()),  # fractional counts
        ("source_count", pa.float64()),
        ("target_count", pa.float64()),
        ("pairs", pa.int32()),  # the number of training pairs it was extracted from
        ("source_pairs", pa.int32()),
        ("target_pairs", pa.int32()),
    ]
)

CANDIDATE = pa.struct(
    [
        ("target", pa.string()),
        ("aligned_terminals", pa.list_(pa.string())),  # `pratique process`: a source word, a space, a target word
        ("aligned_holes", pa.list_(pa.string())),  # `X1 X2`: a hole's rank in the source side and in the target side
        ("most_frequent", pa.bool_()),
        ("p_target_given_source", pa.float32()),
        ("pairs", pa.int32()),
    ]
)

HOLE_LABELS = pa.field("hole_labels", pa.string())  # `JJ JJ`: the target labels of the holes, in source order
LABEL = pa.field("label", pa.string())  # the target label of the left-hand side
LABELLED_TARGET = pa.field("labelled_target", pa.string())  # `[JJ,1] [JJ,2] characteristics`
LATER_HOLES = pa.field("later_holes", pa.string())  # `12:3 16:1`: start and length of each hole without columns


def base_rule_schema(grammar: AnyGrammar) -> pa.Schema:
    return pa.schema([*RULE_SCHEMA, *([HOLE_LABELS, LABEL] if grammar.labelled else [])])


def rule_schema(settings: Settings) -> pa.Schema:
    """With the columns of label vectors, if those were asked for."""
    return pa.schema([*base_rule_schema(settings.grammar), *label_fields(settings.label_vectors)])


def later_holes(examples: int, owners: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> pa.Array:
    """The column `later_holes`, from the example, the start and the end of each such hole, in order."""
    holes = pc.binary_join_element_wise(*(pa.array(part).cast(pa.string()) for part in (starts, ends - starts)), ":")
    offsets = np.searchsorted(owners, np.arange(examples + 1)).astype(np.int32)
    return pc.binary_join(pa.ListArray.from_arrays(offsets, holes, mask=pa.array(np.diff(offsets) == 0)), " ")


def example_type(annotations: Collection[str], max_holes: int) -> pa.StructType:
    """A context column is null past the sentence's edge, for a hole the rule lacks, and where there is no label."""
    context = [
        (template.name, pa.int16() if template.probe.is_number else pa.string())
        for template in offered_templates(annotations, max_holes)
        if template.probe is not None
    ]
    return pa.struct(
        [
            ("sentence", pa.int32()),
            ("span_start", pa.int16()),
            *((f"hole{hole}_start", pa.int16()) for hole in range(1, max_holes + 1)),
            *context,
            ("correct", pa.list_(pa.int32())),  # the candidates that cost 0, ascending
            # Other candidates that this training sentence gave at another place. Their `pairs`, like those of the
            # correct ones and `source_pairs`, include it. Always empty in dev and test.
            ("elsewhere", pa.list_(pa.int32())),
        ]
    )


def split_schema(annotations: Collection[str], max_holes: int) -> pa.Schema:
    """A row is a source side, all its candidates (most probable first) and up to `EXAMPLES_PER_ROW` examples."""
    return pa.schema(
        [
            ("source", pa.string()),
            ("source_pairs", pa.int32()),
            ("candidates", pa.list_(CANDIDATE)),
            ("examples", pa.list_(example_type(annotations, max_holes))),
        ]
    )


def rows_schema(annotations: Collection[str], grammar: AnyGrammar) -> pa.Schema:
    """`split_schema` with what string-to-tree rules add. With labels, a row is a source side and its `hole_labels`."""
    schema = split_schema(annotations, grammar.max_holes)
    if not grammar.string_to_tree:
        return schema
    *context, correct, elsewhere = schema.field("examples").type.value_type
    return pa.schema(
        [
            schema.field("source"),
            *([HOLE_LABELS] if grammar.labelled else []),
            schema.field("source_pairs"),
            ("candidates", pa.list_(pa.struct([*CANDIDATE, *([LABEL, LABELLED_TARGET] if grammar.labelled else [])]))),
            ("examples", pa.list_(pa.struct([*context, LATER_HOLES, correct, elsewhere]))),
        ]
    )
