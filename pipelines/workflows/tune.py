"""A rule table, a language model and any rule selection models, with weights tuned for BLEU."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from pipelines.workflows.calling import Result, workflow
from pipelines.workflows.corpus import COLUMNS, Encoded, with_prepared_corpora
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
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import parse_size
from rulesel_core.base.progress import steps
from rulesel_core.corpus.files import UNNAMED_LANGUAGES, ReadingOptions, parse_languages
from rulesel_core.corpus.streams import pipes_read_once
from rulesel_core.dataset.manifest import Manifest, read_manifest
from rulesel_core.dataset.text import text_record
from rulesel_core.prepare.conventions import TextRecord
from rulesel_core.translation.language_model.estimation import DEFAULT_ORDER
from rulesel_core.translation.system import Search, TextConventions, new_system, read_system
from rulesel_core.translation.tuning.record import claim
from rulesel_core.translation.tuning.texts import LanguageModelSource, TextReader, read_held_out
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
class Tuning(SearchLimits, RawOrPrepared, Encoded, Writing, Parallel):
    """Tuning."""

    train: Paths = setting("the corpus to estimate a language model from", (), metavar="PREFIX")
    dev: OptionalPath = setting("the pairs to tune on; they need no word links", metavar="PREFIX")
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
        if "text" not in manifest.extras:  # prepared text tells more than the words of the rules do
            text = reader.find(self.train[:1] or [str(self.dev)])[0]
            if not any(reader.raw_sides(text)):
                seen = TextRecord.of_corpus(text.columns["source"], text.columns["target"])
                record = seen if self.train else replace(record, source=seen.source)
        return replace(reader, record=record), record.source

    def language_model(self, reader: TextReader) -> LanguageModelSource:
        memory = None if self.memory is None else parse_size(self.memory)
        return LanguageModelSource(self.lm, self.lm_order, self.train, reader, memory)


@dataclass
class TuneSettings(Tuning):
    dataset: Path = setting("a dataset, or the folder of a run", required=True, of_run="dataset")
    _: KW_ONLY
    out: Path = setting("the folder to write", metavar="SYSTEM", required=True)
    model: Paths = setting("a rule selection model, or the folder of a run; may be repeated", (), of_run="model")
    feature: Words = setting("a further feature; see docs/translating.md", (), metavar="NAME[:KEY=VALUE,...]")
    start: OptionalPath = setting("begin with this system's weights, for the features that both have", metavar="SYSTEM")
    seed: int = setting("the random seed for MIRA's shuffling", TuningOptions.seed)


@workflow(TuneSettings)
def tune(given: TuneSettings) -> Result:
    """Build a translation system in the folder `out`, and tune its weights for BLEU on `dev`.

    The result stands for the system. It has the "weights" and the "dev_bleu" of the iteration that was kept, and the
    BLEU of every iteration under "dev_bleus". After an interruption, the same call continues.
    """
    given = with_prepared_corpora(given)
    if given.dev is None:
        raise UsageError("There is nothing to tune on. Give --dev PREFIX.")
    options, search = given.fill(TuningOptions), given.fill(Search)
    with pipes_read_once():
        reader, text = given.text_reader(given.dataset, read_manifest(given.dataset))
        language_model, dev = given.language_model(reader), read_held_out(given.dev, reader)
    start = read_system(given.start).weights if given.start else None
    out = storage.absolute(given.out)
    with claim(out, given.overwrite, filter(None, [given.dataset, *given.model, given.start])) as folder, steps(2):
        with steps(1):
            url = language_model.provide(folder)
        system = new_system(given.dataset, url, given.model, given.feature, search, text)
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
