"""Training: passes cut into rounds, with a check of dev accuracy and a checkpoint after each."""

import contextlib
import hashlib
import json
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import useful_threads
from rulesel_core.base.progress import Progress, say
from rulesel_core.dataset.manifest import Manifest, read_manifest
from rulesel_core.dataset.matches import matches_view
from rulesel_core.dataset.reader import RowGroup, row_groups
from rulesel_core.features.pruning import with_pruning
from rulesel_core.features.systems import SEES_REFERENCE, system_for
from rulesel_core.model import folder
from rulesel_core.model.card import OUTCOMES, Check, Ending, ModelCard, Recipe
from rulesel_core.model.learner import Learner, Round, Watch, count_parts
from rulesel_core.model.metrics import measure
from rulesel_core.model.recipes import (
    LEARNERS,
    Options,
    choose_draw,
    choose_recipe,
    has_dev,
    in_a_pass,
    seconds_a_pass,
    source_recipe,
    with_first_defaults,
)
from rulesel_core.model.start import Start
from rulesel_core.model.vw import PartRunner
from rulesel_core.model.word_training import WordTraining

ROUNDS_A_PASS = 8  # unless the learner's limits on a round's size decide
PATIENCE = 4  # checks without a new best, or those of half a pass if fewer
CHECKPOINT_SHARE = 0.03  # of the time, at most


def train_model(
    dataset: str,
    model: str,
    options: Options,
    *,
    workers: int,
    max_hours: float | None = None,
    overwrite: bool = False,
    keep_finished: bool = False,
    run_parts: PartRunner | None = None,
    start: Start | None = None,
) -> ModelCard:
    """Train, or go on from the checkpoint in `model`.

    With `keep_finished`, a model there from this very training is no error. `run_parts` sends VW's work elsewhere.
    With `start`, the `options` are those that it has settled.
    """
    deadline = time.time() + max_hours * 3600 if max_hours is not None else math.inf
    dataset, model = storage.absolute(dataset), storage.absolute(model)
    manifest = read_manifest(dataset)
    system = start.system_on(manifest, dataset) if start else system_for(options.system, manifest)
    words = WordTraining(dataset, manifest) if system.of_words else None
    manifest = words.view() if words else manifest
    if not manifest.splits["train"].ambiguous:
        raise UsageError(
            f"{dataset} has no ambiguous training example, so there is nothing to learn. "
            "Use a larger corpus, or generate with --table-filter none."
        )
    draw = choose_draw(options, dataset, manifest, workers, sizes=words.sizes if words else None)
    recipe = replace(choose_recipe(options, manifest, draw, system), start=start.digest if start else None)
    recipe = replace(recipe, system=with_pruning(recipe.system, dataset, manifest))
    run = _Run(dataset, options, workers, deadline, overwrite, run_parts, words, start)
    return _train(run, manifest, model, recipe, keep_finished)


class _Run(NamedTuple):
    """What a model and its source model are trained with alike."""

    dataset: str
    options: Options
    workers: int
    deadline: float
    overwrite: bool
    run_parts: PartRunner | None
    words: WordTraining | None
    start: Start | None


def _train(run: _Run, manifest: Manifest, model: str, recipe: Recipe, keep_finished: bool) -> ModelCard:
    training_id = _training_id(recipe, manifest)
    splits = ["train", *["dev"] * has_dev(manifest)]
    groups = {} if run.words else {split: row_groups(run.dataset, manifest, split) for split in splits}
    # So that a folder of an earlier rulesel is not trained again because the defaults have changed.
    equivalent = {training_id, _training_id(with_first_defaults(recipe, run.options, manifest), manifest)}

    with folder.claim(model, run.overwrite, recipe.learner, run.dataset, bool(run.words)) as claimed:
        if keep_finished and (card := folder.finished_card(claimed, equivalent)):
            say(f"{model} is already trained.")
            return card
        source_model = recipe.system.source_model
        state = folder.resume(claimed, training_id)
        if source_model:
            inner, matches = storage.join(model, source_model), matches_view(manifest)
            draw = choose_draw(run.options, run.dataset, matches, run.workers, at_least=True)
            _train(run, matches, inner, source_recipe(recipe, manifest, draw), keep_finished=True)
        scratch = model if storage.is_local(model) else None
        learner = LEARNERS[recipe.learner].make(recipe, run.workers, scratch, run.run_parts)
        if state is None:
            state = folder.State(learner.initial_weights())
            if run.start:
                run.start.fill(state.weights)
        _announce(recipe, manifest, run.workers if run.run_parts else useful_threads(run.workers), state)
        with contextlib.ExitStack() as written:
            if words := run.words:
                groups = {one: written.enter_context(words.row_groups(recipe.system, model, one)) for one in splits}
            train, dev = groups["train"], groups.get("dev", [])
            training = _Training(model, training_id, recipe, manifest, state, train, dev, run.workers)
            ended_by = training.run(learner, run.deadline)
        card = ModelCard(
            recipe,
            run.dataset,
            manifest.table_id,
            training_id,
            manifest.languages,
            manifest.annotations,
            tuple(state.checks),
            state.kept,
            ended_by,
            recipe.format_version,
        )
        values = state.best_values()
        folder.write_model(
            claimed, card, values, learner.extra_files(values) | ({OUTCOMES: words.table.as_bytes()} if words else {})
        )
    return card


def _training_id(recipe: Recipe, manifest: Manifest) -> str:
    shards = [asdict(shard) for shard in manifest.shards["train"]]
    identity = [recipe.format_version, recipe.stored(), manifest.table_id, manifest.inputs.get("dev"), shards]
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]


def _announce(recipe: Recipe, manifest: Manifest, workers: int, state: folder.State) -> None:
    passes = "one pass" if recipe.passes == 1 else f"{'up to ' * has_dev(manifest)}{recipe.passes} passes"
    counts = manifest.splits["train"]
    say(
        f"Training {recipe.system.name} with {recipe.learner}: {passes} over {counts.examples:,} examples with "
        f"{counts.candidates:,} candidates."
    )
    drawn, whole = (
        seconds_a_pass(recipe.learner, recipe.system, draw, manifest, workers) for draw in (recipe.draw, None)
    )
    if recipe.draw:
        say(
            f"Frequent source sides give only some of their examples, so a pass draws {recipe.draw.describe()}. "
            f"It should take {_roughly(drawn)}; with all of them, by `--draw all`, {_roughly(whole)}."
        )
    else:
        say(f"A pass meets all of them, and should take {_roughly(whole)}.")
    if recipe.system.pruned:
        say(f"Only target sides with a count of {recipe.system.threshold:,} or more serve as negatives.")
    if recipe.system.local and in_a_pass(recipe.draw, manifest)[1] > 4 << recipe.bits:
        say(f"With --bits {recipe.bits} many source sides will share weights. Raise it if memory allows.")
    if recipe.system.sees_reference:
        say(SEES_REFERENCE)
    if "factors" not in manifest.annotations and "left2" in recipe.system.templates:
        say("The dataset has no POS tags or lemmas, so the lexical context is words alone.")
    if not has_dev(manifest):
        say("The dataset has no dev examples, so there is no early stopping. Generate it with --dev or --holdout.")
    times = {learner: seconds_a_pass(learner, recipe.system, recipe.draw, manifest, workers) for learner in LEARNERS}
    fastest = min(times, key=times.__getitem__)
    if (drawn - times[fastest]) * recipe.passes >= 3600:
        say(f"`--learner {fastest}` would need {_roughly(times[fastest])} for the same pass.")
    if state.checks:
        say(f"Continuing from the checkpoint at {state.checks[-1].passes:.2f} passes.")


def _roughly(seconds: float) -> str:
    if seconds < 90:
        return "a minute or less" if seconds < 60 else "about a minute"
    return f"about {seconds / 60:.0f} min" if seconds < 7200 else f"about {seconds / 3600:.0f} h"


class _Training:
    def __init__(
        self,
        model: str,
        training_id: str,
        recipe: Recipe,
        manifest: Manifest,
        state: folder.State,
        groups: Sequence[RowGroup],
        dev: Sequence[RowGroup],
        workers: int,
    ) -> None:
        self.model, self.training_id, self.recipe = model, training_id, recipe
        self.state, self.groups, self.dev, self.workers = state, groups, dev, workers
        self.examples, self.candidates = in_a_pass(recipe.draw, manifest)
        fewest, most = LEARNERS[recipe.learner].round_candidates
        each = self.candidates / workers
        wanted = 1 if recipe.system.local else ROUNDS_A_PASS  # a round leaves the other source sides as they are
        # Parts learn of each other only when they are merged, so every doubling of them gets one more round.
        merges = count_parts(self.candidates, workers).bit_length() - 1 if LEARNERS[recipe.learner].on_cluster else 1
        self.rounds = min(max(min(wanted, max(int(each / fewest), merges)), math.ceil(each / most)), len(groups))

    def run(self, learner: Learner, deadline: float) -> Ending:
        if self.recipe.start and self.dev and not self.state.checks:
            self._check(None, 0, time.monotonic())  # so that the first weights are kept unless training betters them
        state, last_time, next_checkpoint = self.state, time.monotonic(), 0.0
        with Progress(
            "Training", self.candidates * self.recipe.passes, "candidates", state.candidates_done
        ) as progress:

            def advance(candidates: int) -> None:
                counted.append(candidates)
                progress.advance(candidates)

            for work in self._rounds_left():
                if self._has_fallen():
                    return "dev accuracy"
                counted: list[int] = []
                watch = Watch(advance, deadline)
                before = state.best_values() if self.dev and state.checks else None
                learner.learn(state.weights, work, watch)
                # A round that the deadline cut short is done again by a run that goes on.
                cut_short = watch.over
                candidates = state.candidates_done + sum(counted)
                if not cut_short:
                    state.groups_done += len(work.groups)
                    passes, within = divmod(state.groups_done, len(self.groups))
                    # A draw meets its budget only on average.
                    end = (passes + bool(within)) * self.candidates
                    state.candidates_done = candidates = min(candidates, end - 1) if within else end
                self._check(before, candidates / self.candidates, last_time)
                last_time, before = time.monotonic(), None
                if (accuracy := state.checks[state.kept].dev_accuracy) is not None:
                    progress.advance(0, f"dev accuracy {accuracy:.2%}")
                done = state.groups_done == self.recipe.passes * len(self.groups)
                if cut_short or (last_time >= next_checkpoint and not done):
                    folder.write_checkpoint(self.model, self.training_id, state)
                    next_checkpoint = last_time + (time.monotonic() - last_time) / CHECKPOINT_SHARE
                if cut_short:
                    return "time"
        return "passes"

    def _rounds_left(self) -> Iterator[Round]:
        """The order of a pass depends on the seed alone, so a run may go on with another number of workers."""
        count, done = len(self.groups), self.state.groups_done
        for number in range(done // count, self.recipe.passes):
            order = np.random.default_rng([self.recipe.seed, number]).permutation(count)
            start = max(done - number * count, 0)
            for end in np.arange(1, self.rounds + 1) * count // self.rounds:
                if end > start:
                    groups = tuple(self.groups[index] for index in order[start:end])
                    seed, candidates = (self.recipe.seed, number, start), self.candidates * len(groups) // count
                    yield Round(groups, self.recipe.learning_rate, seed, candidates)
                    start = int(end)

    def _check(self, best: np.ndarray | None, passes: float, since: float) -> None:
        state, accuracy = self.state, None
        if self.dev:
            tally = measure(self.recipe.system, state.weights.table, self.dev, self.workers)
            accuracy, baseline = tally.accuracy, tally.most_frequent_accuracy
            say(f"After {passes:.2f} passes: dev accuracy {accuracy:.2%} (most frequent {baseline:.2%})")
        to_beat = state.checks[state.kept].dev_accuracy if state.checks else None
        if state.checks and self.recipe.system.local and state.checks[state.kept].passes < 1 and not self.recipe.start:
            to_beat = None  # that model knows nothing of some source sides, however well it does
        if accuracy is None or to_beat is None or accuracy > to_beat:
            state.best, state.kept = None, len(state.checks)
        else:
            state.best = best
        seconds = (state.checks[-1].seconds if state.checks else 0) + time.monotonic() - since
        state.checks.append(Check(passes, round(passes * self.examples), seconds, accuracy))

    def _has_fallen(self) -> bool:
        """The first pass is always finished, so that every negative is seen."""
        stale = len(self.state.checks) - 1 - self.state.kept
        return self.state.groups_done >= len(self.groups) and stale >= min(PATIENCE, math.ceil(self.rounds / 2))
