"""The second half of an experiment: tune each system, and translate the test set with it."""

import contextlib
import json
import statistics
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache

from rulesel_core.base import storage
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.base.progress import Progress, say
from rulesel_core.experiment.accuracy import model_of
from rulesel_core.experiment.changes import changes_between
from rulesel_core.experiment.failures import going_on
from rulesel_core.experiment.plan import Entry
from rulesel_core.experiment.results import BASELINE, Results, Run
from rulesel_core.scoring.raw_sentences import from_tokens
from rulesel_core.translation.decoding import Decoder, Prepared
from rulesel_core.translation.loaded import LoadedSystem
from rulesel_core.translation.system import Search, TextConventions, TranslationSystem, new_system
from rulesel_core.translation.tuning import quality
from rulesel_core.translation.tuning.record import claim
from rulesel_core.translation.tuning.texts import HeldOut, LanguageModelSource, WholeSet, digest
from rulesel_core.translation.tuning.tuner import Tuner, TuningOptions, identity_of

TEST, TRANSLATIONS, DETOKENISED = "test.json", "test.txt", "test.detokenised.txt"


@dataclass(frozen=True)
class Trial:
    """What all systems are tuned and tested with."""

    runs: Mapping[Entry, int]  # each baseline before the other systems of its dataset
    dev: HeldOut
    test: HeldOut
    language_model: LanguageModelSource
    text: TextConventions
    search: Search
    options: TuningOptions
    warm_start: bool
    ter: bool

    def __post_init__(self) -> None:
        quality.require_sacrebleu()
        for entry in self.runs:
            for held_out in (self.dev, self.test):
                held_out.require(entry.annotations, str(entry))


def run_name(entry: Entry, number: int) -> str:
    """The folder of one tuning run, within the experiment."""
    return f"{entry.folder}/run-{number + 1}"


@dataclass
class _Tested:
    key: str
    translations: list[str]
    edits: list[int] | None = None  # TER's, for each sentence
    detokenised: list[str] | None = None  # of a raw test set, for all its lines
    detokenised_key: str = ""


def _read_tested(url: str, key: str) -> _Tested | None:
    with contextlib.suppress(FileNotFoundError, ValueError, TypeError):
        tested = _Tested(**json.loads(storage.read_bytes(url)))
        return tested if tested.key == key else None
    return None


def _detokenised(kept: list[str], whole: WholeSet, system: TranslationSystem, decoder: Decoder) -> list[str]:
    """Other people's scores cover every line, so the pairs that cleaning dropped are translated too."""
    sources = [tokens for tokens, is_kept in zip(whole.tokens, whole.kept, strict=True) if not is_kept]
    dropped = decoder.prepare(from_tokens(sources, system.text, decoder.annotations), 0).decode(system.weights).best
    translations, loaded = {True: iter(kept), False: iter(dropped)}, LoadedSystem(decoder)
    return [
        loaded.written(next(translations[is_kept]), one) for one, is_kept in zip(whole.tokens, whole.kept, strict=True)
    ]


class _Bench:
    def __init__(self, results: Results, experiment: OutputFolder, trial: Trial, workers: int) -> None:
        self._results, self._experiment, self._trial = results, experiment, trial
        self._workers = workers
        self._language_model = trial.language_model.provide(experiment)
        self._baseline_weights: dict[str, list[dict[str, float]]] = {}
        self._edits: dict[tuple[str, ...], int] = {}  # TER is slow, and systems agree on many sentences
        self.standard_signatures: dict[str, str] = {}
        self.translations: dict[tuple[str, str], list[list[str]]] = {}

    def _system(self, entry: Entry) -> TranslationSystem:
        trial = self._trial
        models = [model_of(self._experiment.url, model) for model in entry.models]
        features = entry.soft_syntax.features(trial.dev.files["text"].url) if entry.soft_syntax else []
        system = new_system(entry.dataset.url, self._language_model, models, features, trial.search, trial.text)
        return system.plus_rankers([entry.ranker], trial.dev.inputs) if entry.ranker else system

    def tune_and_test(self, entry: Entry) -> None:
        trial, system, label = self._trial, self._system(entry), entry.dataset.label
        tuner, row = Tuner(system, trial.dev, self._workers), self._results.row(label, entry.name)
        memory = None if trial.runs[entry] > 1 else 0
        prepared = cache(lambda: tuner.decoder.prepare(trial.test.inputs(tuner.decoder.annotations), memory))
        starts = self._baseline_weights.get(label) if trial.warm_start and entry.name != BASELINE else None
        for number in range(trial.runs[entry]):
            name, options = run_name(entry, number), replace(trial.options, seed=trial.options.seed + number)
            start = starts[number % len(starts)] if starts else None
            with claim(storage.join(self._experiment.url, name), self._experiment.overwrite) as folder:
                record = tuner.run(folder, options, start, name)
            weights = record.best.weights
            tested = self._tested(name, replace(system, weights=weights), tuner, prepared, trial.ter and number == 0)
            score = quality.bleu_of(tested.translations, trial.test.reference_sets)
            ter = quality.ter_of(sum(tested.edits), trial.test.reference_sets) if tested.edits is not None else None
            say(f"{name}: test BLEU {score.score:.2f}")
            iterations, dev_bleu = len(record.iterations), record.best.dev_bleu
            row.runs.append(
                Run(
                    options.seed,
                    name,
                    iterations,
                    dev_bleu,
                    score.score,
                    ter,
                    score.ratio,
                    self._standard(tested, system),
                )
            )
            row.mean_bleu = statistics.fmean(run.bleu for run in row.runs)
            self.translations.setdefault((label, entry.name), []).append(tested.translations)
            if entry.name == BASELINE:
                self._baseline_weights.setdefault(label, []).append(weights)

    def _standard(self, tested: _Tested, system: TranslationSystem) -> dict[str, float]:
        if not (whole := self._trial.test.whole) or tested.detokenised is None:
            return {}
        scores = quality.standard_scores(tested.detokenised, whole.references, system.languages[1])
        self.standard_signatures = {"standard bleu": scores["bleu"]["signature"], "chrf": scores["chrf"]["signature"]}
        return {name: one["score"] for name, one in scores.items()}

    def _tested(
        self, run: str, system: TranslationSystem, tuner: Tuner, prepared: Callable[[], Prepared], ter: bool
    ) -> _Tested:
        """Kept beside the system, for as long as both it and the test set stay the same."""
        test, folder = self._trial.test, self._experiment
        url, text = (folder.checked(f"{run}/{name}") for name in (TEST, TRANSLATIONS))
        key = identity_of(system, test.digest)
        tested = _read_tested(url, key) if folder.can_reuse(f"{run}/{TEST}") else None
        is_whole = tested is not None and (tested.edits is not None or not ter)
        if tested is None:
            with Progress("Translating the test set", len(test.sources), "sentences", minor=True) as progress:
                tested = _Tested(key, prepared().decode(system.weights, advance=progress.advance).best)
        pairs = list(zip(tested.translations, *test.reference_sets, strict=True))
        if ter and tested.edits is None:
            new = [pair for pair in dict.fromkeys(pairs) if pair not in self._edits]
            self._edits.update(zip(new, quality.count_edits(new, self._workers), strict=True))
            tested.edits = [self._edits[pair] for pair in pairs]
        if tested.edits is not None:
            self._edits.update(zip(pairs, tested.edits, strict=True))
        if test.whole:
            sources = digest([json.dumps([test.whole.kept, test.whole.tokens]).encode()])
            if tested.detokenised_key != sources or not folder.can_reuse(f"{run}/{DETOKENISED}"):
                tested.detokenised = _detokenised(tested.translations, test.whole, system, tuner.decoder)
                tested.detokenised_key, is_whole = sources, False
                lines = "".join(f"{line}\n" for line in tested.detokenised)
                storage.write_bytes(folder.checked(f"{run}/{DETOKENISED}"), lines.encode())
        if not is_whole or not folder.can_reuse(f"{run}/{TRANSLATIONS}"):
            lines = "".join(f"{line}\n" for line in tested.translations)
            storage.write_bytes(text, lines.encode())
            storage.write_bytes(url, json.dumps(asdict(tested)).encode())
        return tested if ter else replace(tested, edits=None)


def add_bleus(results: Results, experiment: OutputFolder, trial: Trial, workers: int) -> None:
    bench, references = _Bench(results, experiment, trial, workers), trial.test.reference_sets
    for number, entry in enumerate(trial.runs, 1):
        baseline = Entry(entry.dataset, BASELINE)
        if trial.warm_start and str(baseline) in results.failed:
            results.failed.setdefault(str(entry), f"It starts from the weights of {baseline}.")
        if str(entry) not in results.failed:
            say(f"System {number} of {len(trial.runs)}: {entry}")
            with going_on(results, entry):
                bench.tune_and_test(entry)

    translations = bench.translations
    results.test_sentences, results.warm_start = len(references[0]), trial.warm_start
    results.search = asdict(trial.search)
    results.signatures = {
        name: s for name, s in quality.signatures(len(references)).items() if trial.ter or name != "ter"
    }
    results.signatures |= bench.standard_signatures
    for one in results.comparisons:
        ours, theirs = (translations.get((one.dataset, name), []) for name in (one.system, one.against))
        for own, other in zip(ours, theirs, strict=False):
            gains, results.signatures["bleu"] = quality.paired_bleu(other, {one.system: own}, references)
            one.bleu.append(gains[one.system])
        if ours and theirs and one.against == BASELINE:
            results.changes.append(changes_between(one.dataset, one.system, ours[0], theirs[0], trial.test))
