"""The further tables of `generate --matches`. `docs/dataset.md` describes them."""

from collections.abc import Collection
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import Manifest, SplitCounts
from rulesel_core.dataset.schema import CANDIDATE, example_type
from rulesel_core.dataset.templates import CUI_SOURCE_TEMPLATES

OUTCOMES = ("extracted", "unextracted")
"""The two candidates of every row of matches."""

MATCH_COLUMNS = ("span_width", *CUI_SOURCE_TEMPLATES)
OUTCOME = pa.struct([CANDIDATE.field(name) for name in ("target", "p_target_given_source", "pairs")])
COUNT_SCHEMA = pa.schema([("side", pa.string()), ("matches", pa.int64()), ("extracted", pa.int64())])


def part_name(table: str) -> str:
    """The folder, and the entry among the manifest's shards, of a split's matches or of "source" or "target" counts."""
    return f"matches/{table}"


def match_schema(annotations: Collection[str], max_holes: int) -> pa.Schema:
    """The layout of a split, so that the same learners read it."""
    kept = ("sentence", *MATCH_COLUMNS, "correct")
    fields = [f for f in example_type(annotations, max_holes) if f.name in kept or f.name.endswith("_start")]
    return pa.schema(
        [
            ("source", pa.string()),
            ("source_pairs", pa.int32()),
            ("candidates", pa.list_(OUTCOME)),
            ("examples", pa.list_(pa.struct(fields))),
        ]
    )


def unnumbered(sides: pa.Array) -> pa.Array:
    """With `[X,0]` for each hole: where a target side matches does not depend on the order of its holes."""
    for _ in range(2):  # neighbouring holes share a space, so one round takes every other
        sides = pc.replace_substring_regex(sides, r"(^| )\[X,[1-9][0-9]*\]( |$)", r"\1[X,0]\2")
    return sides


def require_matches(manifest: Manifest, dataset: str = "The dataset") -> None:
    if "matches" not in manifest.extras:
        raise UsageError(f"{dataset} lacks the table of matches that Cui2010 needs. Generate it with --matches.")


def matches_view(manifest: Manifest) -> Manifest:
    """The dataset as if its splits were the matches."""
    require_matches(manifest)
    splits = {split: SplitCounts(**counts) for split, counts in manifest.extras["matches"].items()}
    shards = {split: manifest.shards[part_name(split)] for split in splits}
    return replace(manifest, splits=splits, shards={**manifest.shards, **shards})


def function_words(manifest: Manifest) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Those of the source and of the target language; none for a dataset without matches."""
    listed = manifest.extras.get("function_words", {})
    return tuple(listed.get("source", ())), tuple(listed.get("target", ()))
