"""Which systems an experiment has, and on which of its datasets. All is checked here, before any long work."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import Manifest, read_manifest
from rulesel_core.dataset.sentences import require_sentences
from rulesel_core.experiment.findings import papers_pairs
from rulesel_core.experiment.results import BASELINE
from rulesel_core.experiment.soft_syntax_systems import SOFT_SYNTAX_SYSTEMS, SoftSyntaxSystem
from rulesel_core.features.systems import DEFAULT_SYSTEM, SYSTEMS, declared_system, system_for
from rulesel_core.scoring.user_ranker import UserRanker

ALL = "all"
MOST_RUNS = 100
WORDS = "words"
_WITH_WORDS = f"+{WORDS}"  # as in `rich+words`, which translates with both models
_HIERARCHICAL, _LABELLED, _STRIPPED = ("hiero", "chiang"), ("ghkm",), ("ghkm-stripped",)


@dataclass(frozen=True)
class PlannedDataset:
    url: str
    manifest: Manifest = field(compare=False)

    @property
    def label(self) -> str:
        grammar = self.manifest.settings.grammar
        return _STRIPPED[0] if grammar.name == "ghkm" and not grammar.labelled else grammar.name


@dataclass(frozen=True)
class Entry:
    """A system on a dataset."""

    dataset: PlannedDataset
    name: str
    ranker: UserRanker | None = field(default=None, compare=False)

    @property
    def soft_syntax(self) -> SoftSyntaxSystem | None:
        return SOFT_SYNTAX_SYSTEMS.get(self.name)

    @property
    def has_model(self) -> bool:
        """Of its own."""
        return self.models == [self]

    @property
    def models(self) -> list["Entry"]:
        """The systems whose models it translates with."""
        if self.name.endswith(_WITH_WORDS):
            return [Entry(self.dataset, name) for name in (self.name.removesuffix(_WITH_WORDS), WORDS)]
        return [] if self.name == BASELINE or self.soft_syntax or self.ranker else [self]

    @property
    def paper(self) -> str:
        return (self.soft_syntax or declared_system(self.name)).paper if self.soft_syntax or self.has_model else ""

    @property
    def annotations(self) -> list[str]:
        """What it reads from a sentence that it translates, beside the words."""
        if self.ranker:
            return self.ranker.annotations(self.dataset.manifest)
        if not self.models:
            return ["trees"] if self.soft_syntax and self.soft_syntax.source is not None else []
        systems = [system_for(model.name, self.dataset.manifest) for model in self.models]
        needs = {template.needs for system in systems for template in system.at_level("context")}
        return [name for name in ("factors", "trees") if name in needs]

    @property
    def folder(self) -> str:
        return f"{self.dataset.label}/{self.name.replace(':', '-')}"

    def __str__(self) -> str:
        return f"{self.dataset.label}/{self.name}"


def open_datasets(urls: Sequence[str]) -> list[PlannedDataset]:
    datasets = [PlannedDataset(storage.absolute(url), read_manifest(url)) for url in urls]
    for at, dataset in enumerate(datasets):
        if dataset.manifest.languages != datasets[0].manifest.languages:
            raise UsageError(f"{urls[0]} and {urls[at]} are of other languages. Run an experiment for each.")
        if same := [urls[before] for before in range(at) if datasets[before].label == dataset.label]:
            raise UsageError(
                f"{same[0]} and {urls[at]} both have the grammar {dataset.label}. Give one of each grammar."
            )
    return datasets


def is_of_words(name: str) -> bool:
    """Whether a system is `words`, or a variant of it."""
    return name.partition(":")[0] == WORDS


def _canonical(name: str) -> str:
    known = {other.lower(): other for other in (BASELINE, *SOFT_SYNTAX_SYSTEMS)}
    if name.lower() in known:
        return known[name.lower()]
    if name.lower().endswith(_WITH_WORDS):
        other = declared_system(name[: -len(_WITH_WORDS)])
        if other.of_words:
            raise UsageError(f"{name} names one model twice. Write {WORDS}, or {DEFAULT_SYSTEM}{_WITH_WORDS}.")
        return other.name + _WITH_WORDS
    if name.partition(":")[0].lower() not in map(str.lower, SYSTEMS):
        raise UsageError(f"There is no system {name!r}. Choose from {', '.join([*SYSTEMS, *known.values()])}.")
    return declared_system(name).name


def _homes(name: str) -> tuple[str, ...]:
    """The grammars on which its paper tries a system."""
    name = name.removesuffix(_WITH_WORDS)
    if soft_syntax := SOFT_SYNTAX_SYSTEMS.get(name):
        return _LABELLED if soft_syntax.preferences is None else _STRIPPED
    if name == BASELINE:
        return _HIERARCHICAL + _LABELLED + _STRIPPED
    if name.partition(":")[0] in (DEFAULT_SYSTEM, WORDS):
        return _HIERARCHICAL + _LABELLED
    return _LABELLED if "labels" in declared_system(name).needs else _HIERARCHICAL


def _check(entry: Entry, bleu: bool) -> None:
    manifest = entry.dataset.manifest
    try:
        if entry.soft_syntax:
            entry.soft_syntax.check(manifest)
        for model in entry.models:
            system_for(model.name, manifest)
    except UsageError as error:
        # `--system` is a flag of `train`.
        raise UsageError(f"{str(error).replace('--system ', '--systems ')} (Dataset {entry.dataset.label}.)") from None
    if entry.name != BASELINE and not entry.has_model and not bleu:
        raise UsageError(f"{entry.name} is a set of decoder features and has no accuracy. Name it in --bleu-systems.")


def _place(word: str, datasets: Sequence[PlannedDataset], bleu: bool) -> list[Entry]:
    """On the dataset that `word` names; else on its paper's grammars; else on the first dataset that will do."""
    label, _, name = word.rpartition("/")
    name = _canonical(name)
    homes = [Entry(dataset, name) for dataset in datasets if dataset.label in ([label] if label else _homes(name))]
    if label and not homes:
        raise UsageError(f"No dataset is {label!r}, as in {word}. Write {' or '.join(d.label for d in datasets)}.")
    for entry in homes:
        _check(entry, bleu)
    errors = []
    for entry in () if homes else (Entry(dataset, name) for dataset in datasets):
        try:
            _check(entry, bleu)
            return [entry]
        except UsageError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return homes


def _expand(
    words: Sequence[str], datasets: Sequence[PlannedDataset], bleu: bool, left_out: dict[str, str]
) -> list[Entry]:
    """`all` is every system that has its data. `left_out` learns why each of the others is not."""
    entries = []
    every = [*sorted(SYSTEMS, key=lambda name: name in (DEFAULT_SYSTEM, WORDS)), *(SOFT_SYNTAX_SYSTEMS if bleu else ())]
    for word in (word for some in words for word in some.split(",")):
        for name in every if word == ALL else [word]:
            try:
                entries += _place(name, datasets, bleu)
            except UsageError as error:
                if word != ALL:
                    raise
                left_out[name] = str(error)
    return entries


def _ranker_entries(dataset: PlannedDataset, rankers: Sequence[UserRanker]) -> list[Entry]:
    """Each is called by its class, with a number if that name is taken."""
    entries, taken = [], {name.lower() for name in (ALL, BASELINE, *SYSTEMS, *SOFT_SYNTAX_SYSTEMS)}
    for ranker in rankers:
        ranker.annotations(dataset.manifest)
        require_sentences(dataset.manifest, dataset.url)
        names = (ranker.short_name + f"-{number}" * (number > 1) for number in itertools.count(1))
        entries.append(Entry(dataset, next(name for name in names if name.lower() not in taken), ranker))
        taken.add(entries[-1].name.lower())
    return entries


def choose_entries(
    datasets: Sequence[PlannedDataset],
    words: Sequence[str] | None,
    bleu: bool,
    bleu_words: Sequence[str] | None = None,
    rankers: Sequence[UserRanker] = (),
) -> tuple[list[Entry], list[Entry], dict[str, str]]:
    """All systems, those of them that are tuned, and why others are left out. A dataset's baseline comes first.

    The rankers are for the first dataset, and are tuned whenever any system is.
    """
    own = _ranker_entries(datasets[0], rankers)

    def ours(words: Sequence[str]) -> list[str]:
        return [word for some in words for word in some.split(",") if word not in [entry.name for entry in own]]

    def with_baselines(entries: list[Entry]) -> list[Entry]:
        entries = [*(Entry(entry.dataset, BASELINE) for entry in entries), *entries]
        return sorted(dict.fromkeys(entries), key=lambda entry: datasets.index(entry.dataset))

    left_out: dict[str, str] = {}
    tuned = _expand(ours(bleu_words or ()), datasets, True, left_out) + own
    entries = _expand(
        ours(words or [BASELINE, DEFAULT_SYSTEM if own else ALL]), datasets, bleu and not bleu_words, left_out
    )
    entries = with_baselines(entries + tuned)
    tuned = with_baselines(tuned) if bleu_words else entries if bleu else []
    return with_baselines([one for entry in entries for one in (*entry.models, entry)]), tuned, left_out


def _named(word: str, entries: Sequence[Entry], flag: str, among: str) -> list[Entry]:
    label, _, name = word.rpartition("/")
    name = name if any(entry.ranker and entry.name == name for entry in entries) else _canonical(name)
    found = [entry for entry in entries if entry.name == name and label in ("", entry.dataset.label)]
    if not found:
        raise UsageError(f"{flag} names {word}, which is not among {among}.")
    return found


def choose_runs(entries: Sequence[Entry], words: Sequence[str]) -> dict[Entry, int]:
    """From `3` for every system, or `rich=3` for one."""
    runs = dict.fromkeys(entries, 1)
    for word in sorted(words, key=lambda word: "=" in word):
        name, _, number = word.rpartition("=")
        if not (number.isascii() and number.isdecimal() and len(number) < 9 and 1 <= int(number) <= MOST_RUNS):
            raise UsageError(f"--runs has {word!r}. Give a number from 1 to {MOST_RUNS}, alone or as in rich=3.")
        runs |= dict.fromkeys(
            _named(name, entries, "--runs", "the tuned systems. Add it to --bleu-systems") if name else entries,
            int(number),
        )
    return runs


def _chosen_from(entry: Entry) -> str:
    """The system among whose templates it chooses, if it does."""
    return entry.name.rpartition(":")[0] if entry.has_model and declared_system(entry.name).choice else ""


def choose_pairs(entries: Sequence[Entry], asked: Sequence[Sequence[str]]) -> list[tuple[Entry, Entry]]:
    """The papers' pairs, and those that were asked for."""
    pairs = []
    for dataset in dict.fromkeys(entry.dataset for entry in entries):
        own = {entry.name: entry for entry in entries if entry.dataset == dataset}
        pairs += [(own[system], own[against]) for system, against in papers_pairs(list(own))]
        pairs += [
            (e, own[e.soft_syntax.against]) for e in own.values() if e.soft_syntax and e.soft_syntax.against in own
        ]
        pairs += [(e, own[DEFAULT_SYSTEM]) for e in own.values() if e.ranker and DEFAULT_SYSTEM in own]
        pairs += [(e, own[whole]) for e in own.values() if (whole := _chosen_from(e)) in own]
    for system, against in asked:
        ours, theirs = (
            _named(word, entries, "--compare", "the systems. Add it to --systems") for word in (system, against)
        )
        found = [(one, other) for one in ours for other in theirs if one.dataset == other.dataset and one != other]
        if not found:
            raise UsageError(f"--compare has {system} and {against}. Give two systems of one dataset.")
        pairs += found
    return list(dict.fromkeys(pairs))
