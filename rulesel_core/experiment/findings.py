"""Which systems are compared, and what the comparisons say of the hypotheses of Braune et al. (2016, section 4)."""

from collections.abc import Iterator, Sequence
from typing import Any

from rulesel_core.experiment.results import BASELINE, Results, SystemComparison, Verdict

LEVEL = 0.05
_SETUPS = ("Lex", "Synt", "LexSynt")

HYPOTHESES = {
    "h1": ("global models beat the baseline", [(f"{setup}Glob", BASELINE) for setup in _SETUPS]),
    "h2": ("global models beat local ones", [(f"{setup}Glob", f"{setup}Loc") for setup in _SETUPS]),
    "h3": ("all negatives beat pruned ones", [("SyntGlob", "SyntPrun")]),
}
_PAIRS = [
    *(pair for _, pairs in HYPOTHESES.values() for pair in pairs),
    ("rich", "LexSyntGlob"),
    ("rich", "Braune2015"),
]


def _family(name: str) -> str:
    return name.partition(":")[0]


def papers_pairs(names: Sequence[str]) -> list[tuple[str, str]]:
    """Each system against the baseline, then the pairs that the papers compare, for every variant of their systems."""
    pairs = [(name, BASELINE) for name in names if name != BASELINE]
    pairs += [(a, b) for pair in _PAIRS for a in names for b in names if (_family(a), _family(b)) == pair]
    pairs += [(a, b) for a in names for b in names if a == f"{b}+words"]
    return list(dict.fromkeys(pairs))


def accuracy_sign(gain: dict[str, Any]) -> int:
    """1 for a significant gain, -1 for a significant loss, else 0."""
    return (gain["low"] > 0) - (gain["high"] < 0)


def bleu_sign(gain: dict[str, float]) -> int:
    return 0 if gain["p_value"] >= LEVEL else 1 if gain["difference"] > 0 else -1


def _verdict(better: list[str], undecided: list[str], worse: list[str]) -> str:
    if worse:
        return "mixed" if better else "contradicted"
    if better:
        return "holds in part" if undecided else "holds"
    return "not shown"


def _signs(comparisons: Sequence[SystemComparison]) -> Iterator[tuple[str, dict[str, int]]]:
    named = {f"{one.system} against {one.against}": one for one in comparisons}
    yield "accuracy", {name: accuracy_sign(one.accuracy) for name, one in named.items() if one.accuracy}
    yield "BLEU", {name: bleu_sign(one.bleu[0]) for name, one in named.items() if one.bleu}


def judge_hypotheses(results: Results) -> list[Verdict]:
    """A hypothesis none of whose pairs was compared has no finding."""
    findings = []
    for dataset in results.datasets:
        own = [one for one in results.comparisons if one.dataset == dataset]
        for hypothesis, (claim, pairs) in HYPOTHESES.items():
            for measure, signs in _signs([one for one in own if (one.system, _family(one.against)) in pairs]):
                better, undecided, worse = ([name for name in signs if signs[name] == sign] for sign in (1, 0, -1))
                if signs:
                    verdict = _verdict(better, undecided, worse)
                    findings.append(Verdict(hypothesis, claim, dataset, measure, verdict, better, undecided, worse))
    return findings
