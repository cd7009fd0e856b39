"""The test sentences that a system translates otherwise than the baseline."""

from collections.abc import Sequence

from rulesel_core.experiment.results import Change, Changes
from rulesel_core.translation.tuning.quality import sentence_bleu
from rulesel_core.translation.tuning.texts import HeldOut

SHOWN = 3  # of the largest gains, and as many of the largest losses


def changes_between(dataset: str, system: str, ours: Sequence[str], base: Sequence[str], test: HeldOut) -> Changes:
    changed = [at for at in range(len(ours)) if ours[at] != base[at]]
    references = [[lines[at] for at in changed] for lines in test.reference_sets]
    after, before = (sentence_bleu([texts[at] for at in changed], references) for texts in (ours, base))
    changes = [
        Change(at + 1, test.sources[at], test.references[at], base[at], ours[at], round(new - old, 6))
        for at, new, old in zip(changed, after, before, strict=True)
    ]
    changes.sort(key=lambda change: -change.gain)
    better, worse = [one for one in changes if one.gain > 0], [one for one in changes if one.gain < 0]
    level = len(changes) - len(better) - len(worse)
    return Changes(dataset, system, len(better), len(worse), level, better[:SHOWN] + worse[-SHOWN:])
