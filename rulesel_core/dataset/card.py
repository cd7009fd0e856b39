"""The dataset's `README.md`: for people, and for `datasets.load_dataset`, which finds the splits in its header."""

import json
from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa

from rulesel_core import __version__
from rulesel_core.base import storage
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.sentences import sentence_part, sentence_schema

CARD = "README.md"

_INTRODUCTION = """\
# Rule selection examples

Written by rulesel {version} in dataset format {format_version}, from {sentences:,} sentence pairs ({languages}).
The rule table in `rules/` has {rules:,} rules for {source_sides:,} source sides.

An example is a place in a sentence where a rule was extracted. Its candidates are all the table's rules with that
source side, most probable first. Those that `correct` lists cost 0, and all others cost 1: no negative is sampled,
capped or dropped. A row holds one source side, its candidates and some of its examples. Holes are written `[X,1]`,
`[X,2]`. `sentences/` has the sentence pairs, by the number that an example names. The files are plain Parquet, and each
can be read by itself.

```python
import datasets

rows = datasets.load_dataset("path/to/this/folder", split="train", streaming=True)
```

The text comes from the corpus that the dataset was made from, and that corpus's terms of use apply to it.
"""

_MATCHES = "`matches/` holds every place where a source side matches, and whether a rule is extracted there.\n"

_LABELS = """\
These are string-to-tree rules. `hole_labels` has the target labels of the holes, and `label` that of the left-hand
side. Rules compete only if they have the same source side and the same `hole_labels`.
"""


def leaf_columns(fields: Iterable[pa.Field], prefix: str = "") -> Iterator[tuple[str, str]]:
    """The name and type of each column; one inside a list of structs is named like `examples.sentence`."""
    for field in fields:
        if not pa.types.is_list(field.type):
            yield prefix + field.name, _type_name(field.type)
        elif pa.types.is_struct(field.type.value_type):
            yield from leaf_columns(field.type.value_type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, f"list of {_type_name(field.type.value_type)}"


def _type_name(type_: pa.DataType) -> str:
    return f"float{type_.bit_width}" if pa.types.is_floating(type_) else str(type_)


def _header(manifest: Manifest) -> str:
    # `datasets` refuses a split without rows.
    filled = [part for part, shards in manifest.shards.items() if any(shard.rows for shard in shards)]
    configs = {
        "default": {split: split for split in manifest.splits if split in filled},
        "rules": {"train": "rules"} if "rules" in filled else {},
        "sentences": {split: sentence_part(split) for split in manifest.splits if sentence_part(split) in filled},
    }
    lines = ["---", f"language: {json.dumps(list(manifest.languages))}", "configs:"]
    for name, folders in configs.items():
        if folders:
            lines += [f"- config_name: {name}", "  data_files:"]
            lines += [f"  - split: {split}\n    path: {folder}/part-*.parquet" for split, folder in folders.items()]
    return "\n".join([*lines, "---\n"])


def _table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [" | ".join(row) for row in (heads, ["---"] * len(heads), *rows)]
    return f"## {title}\n\n" + "".join(f"| {line} |\n" for line in lines)


def _columns(title: str, schema: pa.Schema) -> str:
    return _table(title, ["Column", "Type"], [(f"`{name}`", type_) for name, type_ in leaf_columns(schema)])


def write_card(dataset_url: str, manifest: Manifest) -> None:
    settings = manifest.settings.stored()
    grammar = settings.pop("grammar")
    settings = {"grammar": grammar.pop("name"), **settings, "annotations": manifest.annotations, **grammar}
    counts = [
        (name, *(f"{n:,}" for n in (s.sentences, sum(s.rejected.values()), s.examples, s.ambiguous, s.cost0, s.cost1)))
        for name, s in manifest.splits.items()
    ]
    sections = [
        _header(manifest),
        _INTRODUCTION.format(
            version=__version__,
            format_version=manifest.format_version,
            sentences=manifest.splits["train"].sentences,
            languages=" to ".join(manifest.languages),
            rules=manifest.rules,
            source_sides=manifest.source_sides,
        ),
        *([_LABELS] if manifest.settings.grammar.labelled else []),
        *([_MATCHES] if "matches" in manifest.extras else []),
        _table("Counts", ["Split", "Pairs kept", "Pairs skipped", "Examples", "Ambiguous", "Cost 0", "Cost 1"], counts),
        _table("Settings", ["Setting", "Value"], [(f"`{k}`", f"`{json.dumps(v)}`") for k, v in settings.items()]),
        _columns("Columns of a split", manifest.schema),
        _columns("Columns of the rule table", manifest.rule_schema),
        _columns("Columns of the sentences", sentence_schema(manifest.annotations, manifest.settings)),
        "`docs/dataset.md` of rulesel says what each column means.\n",
    ]
    storage.write_bytes(storage.join(dataset_url, CARD), "\n".join(sections).encode())
