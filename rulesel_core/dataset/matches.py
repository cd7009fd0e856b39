"""The table of matches: every place where a source side matches, whether or not a rule is extracted there."""

from dataclasses import replace

from rulesel_core.dataset.manifest import Manifest, SplitCounts


def function_words(manifest: Manifest) -> tuple[tuple[str, ...], ...]:
    words = manifest.extras.get("function_words", {})
    return tuple(tuple(words.get(side, ())) for side in ("source", "target"))


def matches_view(manifest: Manifest) -> Manifest:
    splits = {name: SplitCounts(**counts) for name, counts in manifest.extras["matches"].items()}
    return replace(manifest, splits=splits, shards={name: manifest.shards[f"matches/{name}"] for name in splits})
