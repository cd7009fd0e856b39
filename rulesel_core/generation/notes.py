"""What a finished task gave, as JSON. Reading a note fills in the fields of our own dataclasses, and calls nothing."""

import dataclasses
import json
import sys
from collections import Counter
from typing import Any

import numpy as np

_PLAIN = {int, float, bool, str, type(None)}
_MAPPINGS: dict[str, Any] = {"dict": dict, "Counter": Counter}


def as_note(value: Any) -> bytes:
    return json.dumps(_encoded(value), separators=(",", ":")).encode()


def from_note(note: bytes) -> Any:
    return _decoded(json.loads(note))


def _encoded(value: Any) -> Any:
    """A tuple is an array. Any other container is an object, whose one key tells its type."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind is tuple:
        return value if _PLAIN.issuperset(map(type, value)) else list(map(_encoded, value))
    if kind is list:
        return {"list": _encoded(tuple(value))}
    if kind is bytes:
        return {"bytes": value.hex()}
    if kind in _MAPPINGS.values():
        return {kind.__name__: _encoded(tuple(value.items()))}
    if isinstance(value, np.generic):
        return value.item()
    fields = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return {f"{kind.__module__}:{kind.__name__}": _encoded(fields)}


def _decoded(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(stored if _PLAIN.issuperset(map(type, stored)) else map(_decoded, stored))
    if not isinstance(stored, dict):
        return stored
    [(tag, content)] = stored.items()
    if tag == "bytes":
        return bytes.fromhex(content)
    if tag == "list" or tag in _MAPPINGS:
        return _MAPPINGS.get(tag, list)(_decoded(content))
    module, _, name = tag.partition(":")
    kind = vars(sys.modules[module])[name] if module.startswith("rulesel_core.") else None
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        raise ValueError(f"a note cannot hold a {tag}")
    value = object.__new__(kind)
    vars(value).update(zip((field.name for field in dataclasses.fields(kind)), _decoded(content), strict=True))
    return value
