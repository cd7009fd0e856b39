"""A neural ranker in PyTorch: one BiLSTM over the source sentence, with a head for rules and a head for words.

python examples/neural_ranker.py DATASET network.pt
rulesel evaluate DATASET --ranker examples/neural_ranker.py:NeuralRanker:path=network.pt

The head for rules chooses among the candidates of a place, as in Braune et al. (2016). The head for words says which
target words a source word is linked to, its *outcome*. That is a discriminative word lexicon (Mauser et al. 2009),
with a network over the source context as in Devlin et al. (2014). It reaches the decoder as a feature of its own.
The program is for hierarchical rules, which have at most four holes.
"""

import argparse
import functools
import itertools
import zlib
from collections import Counter, defaultdict

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch
from torch import nn

import rulesel

ROWS, WIDTH, HIDDEN, DROPOUT = 1 << 17, 128, 160, 0.25
OUTCOMES = 48  # for each word; the first stands for all that are not listed


@functools.lru_cache(maxsize=1 << 20)
def hashed(*parts):
    """A row of an embedding table, so that no vocabulary is needed."""
    return zlib.crc32(" ".join(map(str, parts)).encode()) % ROWS


def outcomes_of(source, target, links):
    linked = [[] for _ in source]
    for at, to in links:
        linked[at].append(target[to])
    return [hashed("outcome", *words) for words in linked]


def linked_words(pairs):
    """Each source token of some sentence pairs, with its outcome."""
    for pair in pairs.select(["source", "target", "links"]).to_pylist():
        links = [(link["source"], link["target"]) for link in pair["links"]]
        yield from zip(pair["source"], outcomes_of(pair["source"], pair["target"], links), strict=True)


def count_outcomes(dataset):
    """For each word, its frequent outcomes and their counts."""
    counts = defaultdict(Counter)
    for pairs in pq.read_table(f"{dataset.url}/sentences/train").to_batches():
        for word, outcome in linked_words(pairs):
            counts[word][outcome] += 1
    listed = {word: [one for one in seen.most_common(OUTCOMES - 1) if one[1] > 1] for word, seen in counts.items()}
    return {word: [(0, counts[word].total() - sum(n for _, n in top) + 1), *top] for word, top in listed.items()}


@functools.lru_cache(maxsize=1 << 20)
def features_of_rule(source, target, links):
    """Rows of (holes to the left, symbol, feature, is an outcome). The first two say at which word the feature is."""
    source, target = source.split(" "), target.split(" ")
    links = [tuple(map(int, link.split("-"))) for link in links.split()]
    is_hole = [symbol in ("[X,1]", "[X,2]", "[X,3]", "[X,4]") for symbol in source]
    holes = list(itertools.accumulate(is_hole, initial=0))
    found = [(0, 0, hashed("starts", target[0]), 0), (holes[-1], len(source) - 1, hashed("ends", target[-1]), 0)]
    found += [(holes[at], at, one, 1) for at, one in enumerate(outcomes_of(source, target, links)) if not is_hole[at]]
    padded, last, last_to = ["<s>", *target, "</s>"], -1, -1
    for at, to in sorted(links, key=lambda link: link[1]):
        starting = [("inserted before", word) for word in target[last_to + 1 : to]] + [("jump", at - last)]
        starting += [("before hole", padded[to])] if is_hole[at] else [("linked", target[to])]
        found += [(holes[at], at, hashed(*one), 0) for one in starting]
        found += [(holes[at + 1], at, hashed("after hole", padded[to + 2]), 0)] * is_hole[at]
        found += [(holes[last + 1], last, hashed("jump from", at - last), 0)] * (last >= 0)
        last, last_to = at, to
    found += [(holes[-1], len(source) - 1, hashed("inserted last", word), 0) for word in target[last_to + 1 :]]
    return np.array(found, np.int32).tobytes()


def features_of_batch(batch):
    """For each feature of each candidate: the candidate's row, the token, the feature, and whether it is an outcome."""
    # A batch has each rule many times, so its features are looked up once and then repeated.
    rows = batch.candidates
    sides = [rows[name].combine_chunks() for name in ("source", "target", "links")]
    codes = np.ravel_multi_index([side.indices for side in sides], [len(side.dictionary) for side in sides])
    _, firsts, rule = np.unique(codes, return_index=True, return_inverse=True)
    texts = (side.take(firsts).dictionary_decode().to_pylist() for side in sides)
    listed = list(map(features_of_rule, *texts))
    table = np.frombuffer(b"".join(listed), np.int32).reshape(-1, 4)
    sizes = np.array([len(one) // 16 for one in listed])
    row = np.repeat(np.arange(len(rows)), sizes[rule])
    shifts = np.cumsum(sizes)[rule] - np.cumsum(sizes[rule])
    holes, symbol, feature, is_outcome = table.take(np.arange(len(row)) + shifts[row], axis=0).T

    # Tokens count through the batch. A symbol's is the span's start, its own number, and what the holes before it add.
    numbers = batch.sentences["sentence"].to_numpy()
    lengths = pc.list_value_length(batch.sentences["source"]).to_numpy()
    order = np.argsort(numbers)
    sentence = order[np.searchsorted(numbers, rows["sentence"], sorter=order)]
    start = (np.cumsum(lengths) - lengths)[sentence] + rows["span_start"].to_numpy()
    wider = [rows[name].fill_null(1).to_numpy() - 1 for name in rows.column_names if name.endswith("_length")]
    token = np.cumsum([start, *wider], axis=0)[holes, row] + symbol
    return tuple(map(torch.tensor, (row, token, feature.astype(np.int64), is_outcome > 0)))


class Network(nn.Module):
    def __init__(self, outcomes):
        super().__init__()
        self.words, self.features = (nn.Embedding(ROWS, WIDTH, sparse=True) for _ in range(2))
        nn.init.normal_(self.words.weight, std=0.1)
        nn.init.zeros_(self.features.weight)
        self.encoder, self.dropout = nn.LSTM(WIDTH, HIDDEN, bidirectional=True), nn.Dropout(DROPOUT)
        self.for_rules, self.for_words = nn.Linear(2 * HIDDEN, WIDTH), nn.Linear(2 * HIDDEN, WIDTH)
        self.statistics = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1))
        self.vocabulary = {word: number for number, word in enumerate(outcomes, 1)}
        lists = [torch.tensor(one) for one in ([(0, 1)], *outcomes.values())]
        self.outcomes, counts = nn.utils.rnn.pad_sequence(lists, batch_first=True).unbind(2)
        self.prior = counts.log()

    def encode(self, batch):
        """A state for each token of the batch, and each token's number in the vocabulary."""
        sentences = batch.sentences["source"].to_pylist()
        tokens = [word for words in sentences for word in words]
        spelling = torch.tensor([(hashed(word), hashed(word[:5], ">"), hashed("<", word[-3:])) for word in tokens])
        places = torch.arange(len(tokens)).split(list(map(len, sentences)))
        packed = nn.utils.rnn.pack_sequence(places, enforce_sorted=False)
        states, _ = self.encoder(packed._replace(data=self.dropout(self.words(spelling[packed.data]).sum(1))))
        known = torch.tensor([self.vocabulary.get(word, 0) for word in tokens])
        return self.dropout(states.data[packed.data.argsort()]), known

    def dots(self, states, token, feature):
        """One product of all states with all features that occur. The rest is looking up."""
        occurs = torch.bincount(feature.ravel(), minlength=ROWS) > 0
        products = states @ self.features(occurs.nonzero()[:, 0]).T
        cells = token * products.shape[1] + (occurs.cumsum(0) - 1)[feature]
        return products.ravel().gather(0, cells.ravel()).view(cells.shape)

    def rule_scores(self, batch, states):
        row, token, feature, _ = features_of_batch(batch)
        count = torch.tensor(batch.candidates["leave_one_out_count"].to_numpy())
        logs = (torch.tensor(batch.candidates["leave_one_out_probability"].to_numpy()) + 1e-6).log()
        base = logs + self.statistics(torch.stack([count.log1p() / 3, logs / 3, count < 2], 1))[:, 0]
        return base.index_add(0, row, self.dots(self.for_rules(states), token, feature))

    def word_logs(self, states, known):
        """For each token, the log-probability of each of its listed outcomes."""
        tokens = torch.arange(len(known))[:, None]
        return (self.prior[known] + self.dots(self.for_words(states), tokens, self.outcomes[known])).log_softmax(1)

    def rank(self, known, outcome):
        """Where each outcome is in its word's list, or 0."""
        return (self.outcomes[known] == outcome[:, None]).byte().argmax(1)

    def loss(self, batch):
        """Of both heads. For rules it is -log of the probability of all candidates that cost 0."""
        states, known = self.encode(batch)
        outcomes = torch.tensor([outcome for _, outcome in linked_words(batch.sentences)])
        loss = nn.functional.nll_loss(self.word_logs(states, known), self.rank(known, outcomes))
        if not len(batch.candidates):
            return loss
        example = torch.tensor(np.cumsum(batch.candidates["candidate"].to_numpy() == 0) - 1)
        weights = self.rule_scores(batch, states).clamp(-60, 60).exp()
        correct = weights * torch.tensor(batch.candidates["cost"].to_numpy() == 0)
        total, right = (torch.zeros(example[-1] + 1).index_add(0, example, one) for one in (weights, correct))
        return loss + (total.log() - right.log()).mean()


class NeuralRanker:
    """What `--ranker` builds, and all that rulesel sees."""

    groups = ("holes", "statistics")
    annotations = ()

    def __init__(self, path):
        stored = torch.load(path, weights_only=True)
        self.network = Network(stored["outcomes"]).eval()
        self.network.load_state_dict(stored["weights"])

    @torch.no_grad()
    def scores(self, batch):
        return self.network.rule_scores(batch, self.network.encode(batch)[0])

    @torch.no_grad()
    def features(self, batch):
        """The log-probability of the outcomes that a rule gives its words. It is not normalised at a place."""
        states, known = self.network.encode(batch)
        row, token, outcome, is_outcome = features_of_batch(batch)
        pairs, pair = (token * ROWS + outcome)[is_outcome].unique(return_inverse=True)
        rank = self.network.rank(known[pairs // ROWS], pairs % ROWS)
        logs = (self.network.word_logs(states, known)[pairs // ROWS, rank] - 4 * (rank == 0)).clamp(min=-12)
        return {"neural_words": torch.zeros(len(batch.candidates)).index_add(0, row[is_outcome], logs[pair])}


def train(dataset, path, epochs=6, candidates_a_sentence=300):
    torch.manual_seed(0)
    outcomes, sentences = count_outcomes(dataset), dataset.stats()["sentences"]
    network = Network(outcomes)
    tables = [network.words.weight, network.features.weight]
    others = [one for one in network.parameters() if all(one is not table for table in tables)]
    optimisers = torch.optim.SparseAdam(tables, lr=6e-3), torch.optim.Adam(others, lr=2e-3, fused=True)
    options = {"draw": candidates_a_sentence * sentences, "batch_size": 32 * candidates_a_sentence}
    done = 0
    for epoch in range(epochs):
        losses = []
        for batch in dataset.by_sentence(seed=epoch, groups=NeuralRanker.groups, ambiguous_only=True, **options):
            network.zero_grad()
            (loss := network.loss(batch)).backward()
            for optimiser in optimisers:  # the steps shrink to nothing
                optimiser.param_groups[0]["lr"] = optimiser.defaults["lr"] * (1 - done / (epochs * sentences))
                optimiser.step()
            done += len(batch.sentences)
            losses.append(loss.item())
        print(f"Epoch {epoch + 1}: loss {np.mean(losses):.3f}", flush=True)
    torch.save({"outcomes": outcomes, "weights": network.state_dict()}, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset")
    parser.add_argument("path")
    parser.add_argument("--epochs", type=int, default=6)
    arguments = parser.parse_args()
    train(rulesel.Dataset(arguments.dataset), arguments.path, arguments.epochs)
