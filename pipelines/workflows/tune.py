"""A rule table, a language model and any rule selection models, with weights tuned for BLEU."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from pipelines.workflows.calling import Result, workflow
from pipelines.workflows.corpus import COLUMNS, Encoded, with_prepared_corpora
from pipelines.workflows.rankers import OwnModels
from pipelines.workflows.sentences import RawOrPrepared
from pipelines.workflows.settings import (
    Amount,
    CommaList,
    OptionalPath,
    Parallel,
    Path,
    Paths,
    SettingGroup,
    Words,
    Writing,
    limit_of,
    setting,
)
from rulesel_core.base import storage
from rulesel_core.base.descriptions import part_of_run
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import parse_size
from rulesel_core.base.progress import say, steps
from rulesel_core.corpus.files import UNNAMED_LANGUAGES, ReadingOptions, parse_languages
from rulesel_core.corpus.naming import text_file
from rulesel_core.corpus.streams import pipes_read_once
from rulesel_core.dataset.manifest import Manifest, read_manifest
from rulesel_core.dataset.sentences import sentence_part
from rulesel_core.dataset.text import text_record
from rulesel_core.prepare.conventions import TextRecord
from rulesel_core.translation.language_model.estimation import DEFAULT_ORDER
from rulesel_core.translation.system import Search, TextConventions, new_system, read_system
from rulesel_core.translation.tuning.record import claim
from rulesel_core.translation.tuning.texts import LanguageModelSource, TextReader, dev_of_dataset, read_held_out
from rulesel_core.translation.tuning.tuner import Tuner, TuningOptions


def _limit(name: str) -> Any:
    usual = getattr(Search, name)
    return limit_of(Search, name=name, usual="" if usual is None else f"default: {usual}")


@dataclass(kw_only=True)
class SearchLimits(SettingGroup):
    """Search. A tuned system keeps the limits that it was tuned with, unless they are given again."""

    pop_limit: int | None = _limit("pop_limit")
    beam: float | None = _limit("beam")
    table_limit: int | None = _limit("table_limit")
    place_limit: int | None = _limit("place_limit")
    max_span: int | None = _limit("max_span")


@dataclass(kw_only=True)
class Tuning(SearchLimits, OwnModels, RawOrPrepared, Encoded, Writing, Parallel):
    """Tuning."""

    train: Paths = setting("the corpus to estimate a language model from", (), metavar="PREFIX")
    dev: OptionalPath = setting("the pairs to tune on; they need no word links", metavar="PREFIX")
    dev_reference: Paths = setting("further references for --dev, a set in each file", (), metavar="FILE")
    langs: str | None = setting("the languages in the file names (default: the dataset's)", metavar="fr-en")
    columns: CommaList = setting(COLUMNS, metavar="S,T")
    lm: OptionalPath = setting("a language model in ARPA or KenLM's binary format", metavar="FILE")
    lm_order: int = setting("the order of the estimated language model", DEFAULT_ORDER)
    memory: Amount = setting("memory to estimate the language model within (default: 4G)", metavar="SIZE")
    n_best: int = setting("translations of each sentence in one iteration", TuningOptions.n_best)
    iterations: int = setting("most iterations, each of which translates the dev set", TuningOptions.iterations)

    def languages_for(self, manifest: Manifest) -> tuple[str, str]:
        languages = parse_languages(self.langs) if self.langs else manifest.languages
        if manifest.languages not in (languages, UNNAMED_LANGUAGES):
            raise UsageError(
                f"--langs is {self.langs}, and the dataset translates {' to '.join(manifest.languages)}. "
                "Give its languages, or leave --langs out."
            )
        return languages

    def text_reader(self, dataset: str, manifest: Manifest) -> tuple[TextReader, TextConventions]:
        """The reader of `train`, `dev` and `test`, and the conventions that a system keeps for new text."""
        options, record = ReadingOptions(self.encoding, columns=self.columns), text_record(dataset, manifest)
        reader = TextReader(self.languages_for(manifest), options, record, self.is_raw, self.cores)
        if "text" not in manifest.extras and (
            self.train or self.dev
        ):  # prepared text tells more than the words of the rules do
            text = reader.find(self.train[:1] or [str(self.dev)])[0]
            if not any(reader.raw_sides(text)):
                seen = TextRecord.of_corpus(text.columns["source"], text.columns["target"])
                record = seen if self.train else replace(record, source=seen.source)
        return replace(reader, record=record), record.source

    def language_model(self, reader: TextReader, dataset: tuple[str, Manifest] | None = None) -> LanguageModelSource:
        memory = None if self.memory is None else parse_size(self.memory)
        return LanguageModelSource(self.lm, self.lm_order, self.train, reader, memory, dataset)


@dataclass
class TuneSettings(Tuning):
    dataset: Path = setting("the folder of a run, which gives all else that is needed; or a dataset", required=True)
    _: KW_ONLY
    out: OptionalPath = setting("the folder to write (default: `system` in the folder of a run)", metavar="SYSTEM")
    model: Paths = setting("a rule selection model, or the folder of a run; may be repeated", (), of_run="model")
    no_model: bool = setting("leave out the model of a run, which gives the baseline", False)
    feature: Words = setting("a further feature; see docs/translating.md", (), metavar="NAME[:KEY=VALUE,...]")
    start: OptionalPath = setting("begin with this system's weights, for the features that both have", metavar="SYSTEM")
    seed: int = setting("the random seed for MIRA's shuffling", TuningOptions.seed)


def _with_parts_of_run(given: TuneSettings) -> TuneSettings:
    """What is not named comes from the run. Its dev set and training text are mostly in its dataset."""
    run, dataset = given.dataset, part_of_run(given.dataset, "dataset")
    if given.model and given.no_model:
        raise UsageError("--model and --no-model do not go together. Leave one of them out.")
    if dataset == run:
        return given
    found: dict[str, Any] = {"dataset": dataset, "out": given.out or storage.join(run, "system")}
    model = storage.join(run, "model")
    is_chosen = given.model or given.ranker or any("model=" in one for one in given.feature)
    if storage.exists(model) and not (is_chosen or given.no_model):
        if given.out and given.dev and (given.train or given.lm):  # version 0.1.0 had only such calls
            say(f"The text and --out are named, so the run gives only its dataset. For its model, add --model {run}.")
        else:
            say(f"Taking {model} as --model.")
            found["model"] = model
    manifest = read_manifest(dataset)
    for split, is_named in (("train", given.train or given.lm), ("dev", given.dev)):
        prefix = storage.join(run, "corpus", split)
        # Further references follow the lines of files, of which a dataset may have skipped some.
        needs_files = sentence_part("train") not in manifest.shards or (split == "dev" and given.dev_reference)
        if not is_named and needs_files and text_file(prefix, manifest.languages[0]):
            say(f"Taking {prefix} as --{split}.")
            found[split] = prefix
    return with_prepared_corpora(replace(given, **found))


@workflow(TuneSettings)
def tune(given: TuneSettings) -> Result:
    """Build a translation system in the folder `out`, and tune its weights for BLEU on `dev`.

    The folder of a run needs no other setting: it has a model, a dev set and the text for a language model.

    The result stands for the system. It has the "weights" and the "dev_bleu" of the iteration that was kept, and the
    BLEU of every iteration under "dev_bleus". After an interruption, the same call continues.
    """
    given = _with_parts_of_run(with_prepared_corpora(given))
    if given.out is None:
        raise UsageError("--out is required, unless the folder is that of a run. Give it: the folder to write.")
    options, search, manifest = given.fill(TuningOptions), given.fill(Search), read_manifest(given.dataset)
    if given.dev is None and (given.dev_reference or sentence_part("dev") not in manifest.shards):
        lack = (
            "--dev-reference needs the files that it goes with"
            if given.dev_reference
            else "There is nothing to tune on"
        )
        raise UsageError(f"{lack}. Give --dev PREFIX.")
    rankers = given.rankers()
    with pipes_read_once():
        reader, text = given.text_reader(given.dataset, manifest)
        has_text = sentence_part("train") in manifest.shards
        language_model = given.language_model(reader, (given.dataset, manifest) if has_text else None)
        if given.dev is None:
            say(f"Tuning on the dev split of {given.dataset}.")
            dev = dev_of_dataset(given.dataset, manifest)
        else:
            dev = read_held_out(given.dev, reader, given.dev_reference)
    for ranker in rankers:
        dev.require(ranker.annotations(manifest), f"The ranker {ranker.name}, unless its `annotations` say otherwise,")
    start = read_system(given.start).weights if given.start else None
    out = storage.absolute(given.out)
    with claim(out, given.overwrite, filter(None, [given.dataset, *given.model, given.start])) as folder, steps(2):
        with steps(1):
            url = language_model.provide(folder)
        system = new_system(given.dataset, url, given.model, given.feature, search, text).plus_rankers(
            rankers, dev.inputs
        )
        with steps(1):
            record = Tuner(system, dev, given.cores).run(folder, options, start)
    facts = {
        "out": out,
        "dev_bleu": record.best.dev_bleu,
        "iteration": record.kept + 1,
        "dev_bleus": [iteration.dev_bleu for iteration in record.iterations],
        "converged": record.converged,
        "weights": record.best.weights,
    }
    return Result(out, facts)
