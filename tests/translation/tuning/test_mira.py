"""The tuning kernels against sacreBLEU and a plain MIRA."""

import math

import numpy as np
import pytest

from rulesel_core.translation.tuning.bleu_kernel import bleu_statistics
from rulesel_core.translation.tuning.mira import optimise, whitening
from rulesel_core.translation.tuning.mira_kernel import Mira
from rulesel_core.translation.tuning.pool import Hypotheses, HypothesisPool, SparseRows, corpus_bleu, starts_of
from rulesel_core.translation.tuning.references import References

DENSE, SPARSE = 3, 6


def random_text(chance, longest):
    return " ".join(chance.choice(["a", "b", "c", "é", "10\u00a0000", "|"], chance.integers(longest)))


@pytest.mark.parametrize("seed", range(6))
def test_statistics_and_bleu_are_sacrebleus(seed):
    metric = pytest.importorskip("sacrebleu").BLEU(tokenize="none", effective_order=True)
    chance = np.random.default_rng(seed)
    references = [[random_text(chance, 25) for _ in range(30)] + [""] for _ in range(1 + seed % 3)]
    sizes = chance.integers(1, 5, 31)
    texts = [random_text(chance, 15 + 5 * seed).replace("c", "unseen", seed % 2) for _ in range(sizes.sum())]
    known = References(*references)
    tokens = [text.split(" ") for text in texts]
    vocabulary, ids = np.unique(np.concatenate(tokens), return_inverse=True)
    statistics = known.statistics(vocabulary.tolist(), ids, starts_of(list(map(len, tokens))), starts_of(sizes))
    owners = np.repeat(np.arange(31), sizes)
    lengths = known.lengths(owners, statistics)
    for text, owner, found, length in zip(texts, owners, statistics.tolist(), lengths, strict=True):
        score = metric.sentence_score(text, [lines[owner] for lines in references])
        assert [*found, length] == [*score.counts, score.sys_len, score.ref_len]
    firsts = starts_of(sizes)[:-1]
    expected = metric.corpus_score([texts[first] for first in firsts], references).score
    assert corpus_bleu(statistics[firsts], lengths[firsts].sum()) == pytest.approx(expected)


def as_hypotheses(sentences, statistics, features):
    rows, columns = np.nonzero(features[:, DENSE:])
    starts = starts_of(np.bincount(rows, minlength=len(features)))
    sparse = SparseRows(starts, (columns + DENSE).astype(np.int32), features[rows, columns + DENSE])
    return Hypotheses(sentences, statistics.astype(np.int32), features[:, :DENSE].copy(), sparse)


def random_lists(chance, sentences=12, each=6):
    count = sentences * each
    features = chance.normal(size=(count, DENSE + SPARSE)).astype(np.float32)
    features[:, DENSE:] *= chance.random((count, SPARSE)) < 0.3
    lengths = chance.integers(2, 15, count)
    matches = np.maximum(chance.integers(lengths + 1)[:, None] - np.arange(4), 0)
    return np.repeat(np.arange(sentences), each), np.column_stack([matches, lengths]), features


def plain_mira(sentences, statistics, features, lengths, weights, order, cap, decay, follow_model):
    """Algorithm 1 of Cherry and Foster (2012), keeping every weight vector."""

    def counts(h):
        totals = [max(statistics[h, 4] - n, 0) for n in range(4)]
        return np.array([*statistics[h, :4], *totals, lengths[h]])

    def gain(h):
        both = background + counts(h)
        precision = sum(math.log(both[n] / both[4 + n]) for n in range(4)) / 4
        return both[8] * math.exp(precision + min(0, 1 - both[8] / both[4]))

    background, history, features = np.ones(9), [], features.astype(np.float64)
    for sentence in order:
        own, scores = np.flatnonzero(sentences == sentence), features @ weights
        hope, fear, best = (own[np.argmax([scores[h] + sign * gain(h) for h in own])] for sign in (1, -1, 0))
        difference = features[hope] - features[fear]
        loss = gain(hope) - gain(fear) - difference @ weights
        if loss > 0:
            weights = weights + min(cap, loss / (difference @ difference)) * difference
        history.append(weights)
        background = decay * background + counts(best if follow_model else hope)
    return np.mean(history, axis=0)


@pytest.mark.parametrize(("seed", "cap", "follow_model"), [(0, 0.01, True), (1, 10.0, True), (2, 0.3, False)])
def test_the_kernel_is_plain_mira(seed, cap, follow_model):
    chance = np.random.default_rng(seed)
    sentences, statistics, features = random_lists(chance)
    sentences = chance.permutation(sentences)
    lengths, weights = chance.integers(3, 12, 72).astype(np.int32), chance.normal(size=DENSE + SPARSE)
    members, starts = np.argsort(sentences, kind="stable"), starts_of(np.bincount(sentences))
    mira = Mira(as_hypotheses(sentences, statistics, features), members, starts, lengths, weights)
    epochs = [chance.permutation(12) for _ in range(3)]
    for order in epochs:
        mira.epoch(order, cap, 0.9, follow_model)
    expected = plain_mira(sentences, statistics, features, lengths, weights, np.ravel(epochs), cap, 0.9, follow_model)
    assert np.abs(expected - weights).max() > 0.01
    np.testing.assert_allclose(mira.average(), expected, atol=1e-9)
    scores = features @ expected
    assert mira.choose(expected).tolist() == [np.where(sentences == s, scores, -np.inf).argmax() for s in range(12)]


@pytest.mark.parametrize("telling", [1, DENSE + 2])
def test_mira_finds_the_feature_that_marks_the_reference(telling):
    sentences, statistics, features = random_lists(np.random.default_rng(0), sentences=100)
    statistics[:], features[:, telling] = [5, 3, 1, 0, 10], 0
    statistics[3::6], features[3::6, telling] = [10, 9, 8, 7, 10], 1
    start = np.array([1.0, *[0] * (DENSE + SPARSE - 1)])
    weights = optimise(as_hypotheses(sentences, statistics, features), np.full(600, 10, np.int32), start, [0])
    assert (features @ weights).reshape(100, 6).argmax(axis=1).tolist() == [3] * 100
    assert np.abs(weights).argmax() == telling


def test_whitened_features_are_uncorrelated_within_sentences():
    chance = np.random.default_rng(0)
    sentences, statistics, features = random_lists(chance, sentences=50)
    features[:, :DENSE] = features[:, :DENSE] @ [[90, 80, 0], [0, 30, 5], [0, 0, 20]] + 100 * sentences[:, None]
    lists = (features[:, :DENSE] @ whitening(as_hypotheses(sentences, statistics, features))).reshape(50, 6, DENSE)
    covariance = np.mean([np.cov(some.T, bias=True) for some in lists], axis=0)
    np.testing.assert_allclose(covariance, np.eye(DENSE), atol=0.01)


def test_mira_finds_a_small_difference_between_two_large_features():
    sentences, statistics, features = random_lists(np.random.default_rng(0), sentences=100)
    statistics[:], statistics[3::6] = [5, 3, 1, 0, 10], [10, 9, 8, 7, 10]
    features[:, :2], features[:, 2], features[:, DENSE:] = 300 * features[:, :1], 7, 0
    features[3::6, 1] += 1
    start = np.array([0.01, 0, 0.5, *[0] * SPARSE])
    weights = optimise(as_hypotheses(sentences, statistics, features), np.full(600, 10, np.int32), start, [0])
    assert (features @ weights).reshape(100, 6).argmax(axis=1).tolist() == [3] * 100
    assert weights[2] == pytest.approx(0.5)  # a constant feature keeps its weight


def test_the_pool_keeps_each_hypothesis_once():
    sentences, statistics, features = random_lists(np.random.default_rng(0))
    pool = HypothesisPool()
    pool.add(as_hypotheses(sentences[:40], statistics[:40], features[:40]))
    changed = features.copy()
    changed[5, 0] += 1
    changed[6, -1] += 1
    new = pool.add(as_hypotheses(sentences, statistics, changed))
    assert len(new.sentences) == 2 + 32 and len(pool) == 74
    rows = [*range(40), 5, 6, *range(40, 72)]
    expected = as_hypotheses(sentences[rows], statistics[rows], np.vstack([features[:40], changed[rows[40:]]]))
    np.testing.assert_equal(pool.whole(), expected)


def test_the_kernels_refuse_what_does_not_fit():
    words, starts = np.zeros(3, np.int32), starts_of([3])
    with pytest.raises(ValueError):
        bleu_statistics(words, starts_of([4]), starts_of([1]), words, starts, 1)
    hypotheses = as_hypotheses(*random_lists(np.random.default_rng(0), sentences=1))
    lengths = np.ones(6, np.int32)
    for members, size in ((np.arange(1, 7), DENSE + SPARSE), (np.arange(6), DENSE)):
        with pytest.raises(ValueError):
            Mira(hypotheses, members, starts_of([6]), lengths, np.zeros(size))
