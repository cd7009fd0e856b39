"""Choosing or dropping a system's templates by name, as in `rich:shape+left1` or `rich:-left2-lemma`."""

import difflib
import re
from collections.abc import Sequence

from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.templates import template_named

CHOICE = re.compile(r"[+-]?[a-z]\w*([+-][a-z]\w*)*", re.IGNORECASE | re.ASCII)


def _names_of(template: str) -> set[str]:
    """Its own, that for every hole, its group's, and that of the factor that it reads."""
    found = template_named(template)
    probe = found.probe
    factor = [probe.factor or probe.reading] if probe and probe.reading in ("pos", "lemma") else []
    return {template, re.sub(r"hole\d", "holen", template), found.group, *factor}


def chosen_templates(system: str, choice: str, known: Sequence[str], offered: Sequence[str]) -> list[str]:
    """Of the system's `known` templates, a dataset fills those `offered`. Only these can be chosen."""
    terms = [(sign == "-", name.lower()) for sign, name in re.findall(r"([+-]?)(\w+)", choice)]
    every = sorted(set().union(*map(_names_of, known)))
    for drops, name in terms:
        if name not in every:
            close = difflib.get_close_matches(name, every, 1)
            remedy = f"Did you mean {close[0]}?" if close else "docs/features.md lists the names."
            raise UsageError(f"The system {system} has no template, group or factor {name!r}. {remedy}")
        if not drops and not any(name in _names_of(template) for template in offered):
            raise UsageError(f"{system} chooses {name}, which this dataset does not fill. Leave it out.")
    chosen, dropped = ({name for drops, name in terms if drops == wanted} for wanted in (False, True))
    kept = [one for one in offered if (not chosen or _names_of(one) & chosen) and not _names_of(one) & dropped]
    if not any(template_named(one).level in ("target", "statistic") for one in kept):
        raise UsageError(f"{system} keeps no template that tells candidates apart. Keep target_word or shape, say.")
    return kept
