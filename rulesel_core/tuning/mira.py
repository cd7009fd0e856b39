"""k-best batch MIRA (Cherry and Foster, 2012) over a pool of hypotheses."""

from collections.abc import Sequence

import numpy as np

from rulesel_core.tuning.mira_kernel import Mira
from rulesel_core.tuning.pool import Hypotheses, corpus_bleu, starts_of

STEP_CAP = 0.01  # the paper's C
DECAY = 0.999  # of the background corpus
EPOCHS = 30


def optimise(
    hypotheses: Hypotheses, reference_lengths: np.ndarray, weights: np.ndarray, seed: Sequence[int]
) -> tuple[np.ndarray, float]:
    """The averaged weights of the epoch that picks the best hypotheses, and the BLEU of those."""
    starts = starts_of(np.bincount(hypotheses.sentences, minlength=len(reference_lengths)))
    mira = Mira(hypotheses, np.argsort(hypotheses.sentences, kind="stable"), starts, reference_lengths, weights)
    chance, best, best_bleu = np.random.default_rng(seed), weights, -1.0
    for _ in range(EPOCHS):
        mira.epoch(chance.permutation(len(reference_lengths)), STEP_CAP, DECAY, True)
        average = mira.average()
        bleu = corpus_bleu(hypotheses.statistics[mira.choose(average)], int(reference_lengths.sum()))
        if bleu > best_bleu:
            best, best_bleu = average, bleu
    return best, best_bleu
