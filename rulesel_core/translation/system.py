"""`system.json`: the parts of a translation system, with what identifies each, and the weights that join them."""

import hashlib
import json
import math
import posixpath
import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from xxhash import xxh3_64

from rulesel_core.base import folder_kinds, storage
from rulesel_core.base.descriptions import read_description
from rulesel_core.base.errors import Damaged, UsageError
from rulesel_core.base.progress import warn
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.prepare.conventions import TextConventions
from rulesel_core.scoring.ranker_protocol import short_name
from rulesel_core.scoring.sentences import Input
from rulesel_core.scoring.user_ranker import UserRanker
from rulesel_core.translation.decoder import standard
from rulesel_core.translation.decoder.feature import Feature
from rulesel_core.translation.decoder.rules import StoredTable
from rulesel_core.translation.decoder.settings import Search
from rulesel_core.translation.features.catalogue import PATH_SETTINGS, build_feature, feature_for_model, parse_feature
from rulesel_core.translation.features.ranker import RANKER, RankerFeature, ranker_settings

__all__ = ["SYSTEM", "Search", "TranslationSystem", "TextConventions", "new_system", "read_system", "write_system"]

FORMAT_VERSION = 1
SYSTEM = folder_kinds.SYSTEM.description
HIGHEST_WEIGHT = 1e9
_DIGESTED_BYTES = 1 << 20  # enough to tell language models apart: they begin with their numbers of n-grams


@dataclass(frozen=True)
class ChosenFeature:
    name: str
    settings: dict[str, str]
    identity: str


@dataclass(frozen=True)
class TranslationSystem:
    dataset: str
    table_id: str
    languages: tuple[str, str]
    language_model: str
    language_model_id: str
    features: tuple[ChosenFeature, ...]
    search: Search
    text: TextConventions
    weights: dict[str, float]
    format_version: int = FORMAT_VERSION
    language_model_checksum: str | None = None  # of the whole file; version 0.1.0 stored none
    rankers: tuple[UserRanker, ...] = field(default=(), compare=False)
    """One for each feature `ranker`. They are never stored, and a stored name is never imported."""

    def stored(self) -> dict[str, Any]:
        stored = asdict(replace(self, rankers=())) | {"text": self.text.stored()}
        del stored["rankers"]
        return stored

    def plus_rankers(
        self, rankers: Sequence[UserRanker], sample: Callable[[list[str]], Iterable[Input]]
    ) -> "TranslationSystem":
        """With new features, at their default weights. `sample` gives sentences with the named annotations."""
        table, chosen, weights = StoredTable(self.dataset, read_manifest(self.dataset)), [], dict(self.weights)
        for ranker in rankers:
            settings = ranker_settings(table, ranker, next(iter(sample(ranker.annotations(table.manifest)))), weights)
            chosen.append(ChosenFeature(RANKER, settings, ""))
            own = RankerFeature(table, settings, ranker).weights
            if twice := weights.keys() & own.keys():
                raise UsageError(f"The ranker {ranker.name} has a feature {min(twice)}, as the decoder has. Rename it.")
            weights |= own
        return replace(self, features=(*self.features, *chosen), weights=weights, rankers=tuple(rankers))

    def with_rankers(self, rankers: Sequence[UserRanker]) -> "TranslationSystem":
        """A stored system, with the rankers that it was tuned with."""
        names = [one.settings[RANKER] for one in self.features if one.name == RANKER]
        if not names and rankers:
            raise UsageError("The system was tuned without a ranker. Leave --ranker out, or tune again with it.")
        if len(names) != len(rankers):
            flags = " ".join(f"--ranker {shlex.quote(name)}" for name in names)
            raise UsageError(
                f"The system was tuned with {'rankers' if names[1:] else 'a ranker'}, whose code it does not run by "
                f"itself. Add {flags}, if you trust that code."
            )
        for name, ranker in zip(names, rankers, strict=True):
            if short_name(name) != ranker.short_name:
                warn(f"the system was tuned with the ranker {name}, and its weights may not suit {ranker.name}.")
        return replace(self, rankers=tuple(rankers))

    def with_paths(self, moved: Callable[[str], str]) -> "TranslationSystem":
        features = tuple(
            replace(one, settings={key: moved(v) if key in PATH_SETTINGS else v for key, v in one.settings.items()})
            for one in self.features
        )
        return replace(self, dataset=moved(self.dataset), language_model=moved(self.language_model), features=features)

    def with_parts(self, dataset: str | None, language_model: str | None, models: Sequence[str]) -> "TranslationSystem":
        """With the parts that are given in place of its own. `parts` checks that they are the same."""
        own = list(dict.fromkeys(one.settings["model"] for one in self.features if "model" in one.settings))
        if models and len(models) != len(own):
            raise UsageError(
                f"The system was tuned with {' and '.join(own) or 'no model'}, not with {' and '.join(models)}. "
                "Give --model once for each of its models, or tune again."
            )
        moves = [(self.dataset, dataset), (self.language_model, language_model), *zip(own, models, strict=False)]
        moved = {old: storage.absolute(new) for old, new in moves if new}
        return self.with_paths(lambda path: moved.get(path, path))

    def check_language_model(self) -> None:
        url = self.language_model
        if _language_model_id(url) != self.language_model_id:
            raise _mismatch(f"language model {url}")
        if self.language_model_checksum and _checksum(url) != self.language_model_checksum:
            raise Damaged(url, "it is not as it was when the system was tuned", "Give the original, or tune again.")

    def parts(self) -> tuple[StoredTable, list[Feature]]:
        """The table and the features, after checking that these and the language model are what the weights are for."""
        table = StoredTable(self.dataset, read_manifest(self.dataset))
        if table.manifest.table_id != self.table_id:
            raise _mismatch(f"rule table of {self.dataset}")
        self.check_language_model()
        ours = [one for one in self.features if one.name != RANKER]
        features = [build_feature(one.name, one.settings, table) for one in ours]
        for chosen, feature in zip(ours, features, strict=True):
            if feature.identity != chosen.identity:
                files = (f"{key} {value}" for key, value in chosen.settings.items() if key in PATH_SETTINGS)
                raise _mismatch(f"{' or '.join(files) or 'data'} of the feature {chosen.name}")
        theirs = zip((one for one in self.features if one.name == RANKER), self.rankers, strict=False)
        return table, [*features, *(RankerFeature(table, one.settings, ranker) for one, ranker in theirs)]


def _mismatch(part: str) -> UsageError:
    return UsageError(
        f"The {part} is not the one that the system's weights were tuned with. Give the original, or tune again."
    )


def _language_model_id(url: str) -> str:
    try:
        with storage.open_binary(url) as stream:
            return hashlib.sha256(stream.read(_DIGESTED_BYTES) + b"%d" % storage.size(url)).hexdigest()[:16]
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise UsageError(f"There is no language model at {url}. Check the path.") from None


def _checksum(url: str) -> str:
    state = xxh3_64()
    for piece in storage.pieces(url):
        state.update(piece)
    return state.hexdigest()


def default_weights(features: Sequence[Feature]) -> dict[str, float]:
    """Of all dense values, in the order of an n-best list's columns."""
    weights = dict(standard.WEIGHTS)
    for feature in features:
        if twice := weights.keys() & feature.weights.keys():
            raise UsageError(f"Two features are called {min(twice)}. Leave one out, or give it the setting name=OTHER.")
        weights.update(feature.weights)
    return weights


def check_weights(weights: Mapping[str, float], dense: Sequence[str]) -> None:
    """A sparse value's name has a colon, and needs no weight."""
    if lacking := [name for name in dense if name not in weights]:
        raise UsageError(f"The system has no weight for its feature {lacking[0]}. Tune it again with this feature.")
    for name, weight in weights.items():
        if ":" not in name and name not in dense:
            raise UsageError(f"The system has a weight for {name}, but no such feature. Tune it again.")
        if not (math.isfinite(weight) and abs(weight) <= HIGHEST_WEIGHT):
            raise UsageError(f"The weight of {name} is {weight}. Give a number within ±{HIGHEST_WEIGHT:.0e}.")


def new_system(
    dataset: str,
    language_model: str,
    models: Sequence[str] = (),
    features: Sequence[str] = (),
    search: Search | None = None,
    text: TextConventions | None = None,
) -> TranslationSystem:
    """With default weights. Parts that do not belong together are refused."""
    table = StoredTable(storage.absolute(dataset), read_manifest(dataset))
    specs = [parse_feature(feature_for_model(model)) for model in models]
    for number, (name, settings) in enumerate(specs):
        if earlier := [other for other, _ in specs[:number]].count(name):
            settings["name"] = f"{name}{earlier + 1}"
    specs += map(parse_feature, features)
    built = [build_feature(name, settings, table) for name, settings in specs]
    return TranslationSystem(
        table.url,
        table.manifest.table_id,
        table.manifest.languages,
        storage.absolute(language_model),
        _language_model_id(language_model),
        tuple(ChosenFeature(*spec, feature.identity) for spec, feature in zip(specs, built, strict=True)),
        search or Search(),
        text or TextConventions(),
        default_weights(built),
        language_model_checksum=_checksum(language_model),
    )


def write_system(folder: str, system: TranslationSystem) -> None:
    stored = {"folder": storage.absolute(folder), **system.stored()}
    storage.write_bytes(storage.join(folder, SYSTEM), json.dumps(stored, indent=1).encode() + b"\n")


def read_system(folder: str) -> TranslationSystem:
    """If the folder has moved, parts that have moved along with it are found there."""

    def parse(url: str, stored: dict[str, Any]) -> TranslationSystem:
        before, now = stored.pop("folder", None), storage.absolute(folder)
        return _parse(url, stored).with_paths(lambda path: _relocated(path, before, now))

    return read_description(folder, folder_kinds.SYSTEM, parse)


def _relocated(path: str, before: str, now: str) -> str:
    protocol, slashes, rest = now.rpartition("://")
    (old_protocol, _, old_folder), (path_protocol, _, old_path) = before.rpartition("://"), path.rpartition("://")
    if before == now or old_protocol != path_protocol:
        return path
    relative = posixpath.relpath(f"/{old_path}", f"/{old_folder}")
    moved = protocol + slashes + posixpath.normpath(posixpath.join(rest, relative))
    is_inside = not relative.startswith("../")
    return moved if (is_inside or not storage.exists(path)) and storage.exists(moved) else path


def _parse(url: str, stored: dict[str, Any]) -> TranslationSystem:
    if stored["format_version"] != FORMAT_VERSION:
        raise UsageError(
            f"{url} has format version {stored['format_version']}, and this rulesel reads version {FORMAT_VERSION}. "
            "Upgrade rulesel."
        )
    source, target = stored["languages"]
    typed = {
        "languages": (source, target),
        "features": tuple(ChosenFeature(**feature) for feature in stored["features"]),
        "search": Search(**stored["search"]),
        "text": TextConventions(**stored["text"]),
        "weights": {name: float(weight) for name, weight in stored["weights"].items()},
        "rankers": (),
    }
    return TranslationSystem(**{**stored, **typed})
