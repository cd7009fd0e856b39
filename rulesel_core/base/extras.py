"""Libraries that come with one of rulesel's extras."""

import importlib
from typing import Any

from rulesel_core.base.errors import UsageError


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(
            f'This needs {module} ({error}). Install it with `pip install ".[{extra}]"` in a checkout of rulesel.'
        ) from None
