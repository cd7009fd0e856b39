"""The further features by name, and how a user asks for one: `NAME` or `NAME:key=value,key=value`."""

import importlib
import inspect
import re
from collections.abc import Mapping

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.model.card import read_card
from rulesel_core.translation.decoder.feature import Feature
from rulesel_core.translation.decoder.rules import StoredTable

FEATURES = {
    "selection": "rulesel_core.translation.features.selection:RuleSelection",
    "he": "rulesel_core.translation.features.he:LexicalizedSelection",
    "cui": "rulesel_core.translation.features.cui:JointSelection",
    "words": "rulesel_core.translation.features.words:WordSelection",
    "preferences": "rulesel_core.translation.features.soft_syntax:PreferenceGrammar",
    "source-labels": "rulesel_core.translation.features.soft_syntax:SourceConstraints",
}
PATH_SETTINGS = ("model", "dev", "labels")


def feature_for_model(url: str) -> str:
    """The feature through which a model takes part in translation."""
    name = {"He2008": "he", "Cui2010": "cui", "words": "words"}.get(read_card(url).recipe.system.base_name, "selection")
    return f"{name}:model={url}"


def parse_feature(spec: str) -> tuple[str, dict[str, str]]:
    name, _, rest = spec.partition(":")
    settings = {}
    for setting in re.split(r",(?=[a-z_-]+=)", rest) if rest else ():
        key, _, value = setting.partition("=")
        if not value or key in settings:
            raise UsageError(f"Cannot read the feature {spec!r}. Write NAME:key=value,key=value with each key once.")
        settings[key] = storage.absolute(value) if key in PATH_SETTINGS else value
    return name, settings


def build_feature(name: str, settings: Mapping[str, str], table: StoredTable) -> Feature:
    if name not in FEATURES:
        raise UsageError(f"There is no feature {name!r}. Choose from {', '.join(FEATURES)}.")
    module, _, attribute = FEATURES[name].partition(":")
    kind: type[Feature] = getattr(importlib.import_module(module), attribute)
    signature = inspect.signature(kind)
    try:
        call = signature.bind(table, **settings)
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[1:]) or "none"
        raise UsageError(f"The feature {name} cannot take these settings ({error}). It has: {known}.") from None
    return kind(*call.args, **call.kwargs)
