"""k-best batch MIRA (Cherry and Foster, 2012) over a pool of hypotheses."""

from collections.abc import Sequence

import numpy as np

from rulesel_core.translation.tuning.mira_kernel import Mira
from rulesel_core.translation.tuning.pool import Hypotheses, corpus_bleu, starts_of

STEP_CAP = 0.01  # the paper's C
DECAY = 0.999  # of the background corpus
EPOCHS = 15
LEAST_VARIANCE = 0.05  # so that a feature which hardly varies is not blown up


def whitening(hypotheses: Hypotheses) -> np.ndarray:
    """The matrix that makes the dense features uncorrelated and of unit variance among a sentence's hypotheses."""
    sentences, centred = hypotheses.sentences, hypotheses.dense.copy()
    sizes = np.maximum(np.bincount(sentences), 1)
    for column in centred.T:
        column -= (np.bincount(sentences, column) / sizes)[sentences]
    variances, axes = np.linalg.eigh((centred.T @ centred).astype(np.float64) / len(centred))
    return np.asarray(axes / np.sqrt(np.maximum(variances, 0) + LEAST_VARIANCE) @ axes.T)


def optimise(
    hypotheses: Hypotheses, reference_lengths: np.ndarray, weights: np.ndarray, seed: Sequence[int]
) -> np.ndarray:
    """The averaged weights of the epoch that picks the best hypotheses by BLEU. Each has its own reference length.

    MIRA steps along differences of features. Unless those are whitened, the weights of features that are small or that
    resemble others, as a model's score resembles p(target | source), take many iterations to settle.
    """
    matrix, dense = whitening(hypotheses), hypotheses.dense.shape[1]
    whitened = hypotheses._replace(dense=hypotheses.dense @ matrix.astype(np.float32))
    weights = np.concatenate([np.linalg.solve(matrix, weights[:dense]), weights[dense:]])
    starts = starts_of(np.bincount(hypotheses.sentences))
    mira = Mira(whitened, np.argsort(hypotheses.sentences, kind="stable"), starts, reference_lengths, weights)
    chance, best, best_bleu = np.random.default_rng(seed), weights, -1.0
    for _ in range(EPOCHS):
        mira.epoch(chance.permutation(len(starts) - 1), STEP_CAP, DECAY, True)
        average = mira.average()
        chosen = mira.choose(average)
        bleu = corpus_bleu(hypotheses.statistics[chosen], int(reference_lengths[chosen].sum()))
        if bleu > best_bleu:
            best, best_bleu = average, bleu
    return np.concatenate([matrix @ best[:dense], best[dense:]])
