"""One translation for each sentence."""

import contextlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, asdict, dataclass, replace
from typing import Any

from pipelines.workflows.calling import workflow
from pipelines.workflows.rankers import OwnModels
from pipelines.workflows.sentences import SourceFiles
from pipelines.workflows.settings import OptionalPath, Parallel, Path, Paths, SettingGroup, Writing, setting
from pipelines.workflows.tune import SearchLimits
from rulesel_core.base.errors import UsageError
from rulesel_core.base.output_files import claim_files, is_stream
from rulesel_core.base.progress import Progress, reporting
from rulesel_core.corpus.arriving import Arriving, may_arrive_slowly
from rulesel_core.corpus.lines import blocks_of
from rulesel_core.corpus.streams import pipes_read_once
from rulesel_core.export import output
from rulesel_core.scoring.sentences import Input, Sentence, as_sentences
from rulesel_core.translation.decoder.listing import moses_lines
from rulesel_core.translation.decoding import LONGEST_LIST, Decoder
from rulesel_core.translation.loaded import LoadedSystem, Mishaps
from rulesel_core.translation.system import Search, read_system
from rulesel_core.translation.tuning.scorecard import Scorecard, Scores

SYSTEM = "a folder that `tune` or `pack` wrote, or that of a tuned run"


@dataclass(kw_only=True)
class MovedParts(SettingGroup):
    """Parts of the system that have moved."""

    dataset: OptionalPath = setting("the dataset with the rule table", of_run="dataset")
    lm: OptionalPath = setting("the language model", metavar="FILE")
    model: Paths = setting("each of the system's models, in order", (), of_run="model")


@dataclass(kw_only=True)
class Loading(SearchLimits, OwnModels, MovedParts, Parallel):
    def load(self, folder: str) -> LoadedSystem:
        system = read_system(folder).with_parts(self.dataset, self.lm, self.model).with_rankers(self.rankers())
        limits = {name: value for name in asdict(Search()) if (value := getattr(self, name)) is not None}
        return LoadedSystem(Decoder(replace(system, search=replace(system.search, **limits)), self.cores))


@dataclass
class TranslateSettings(SourceFiles, Loading, Writing):
    system: Path = setting(SYSTEM, required=True, of_run="system")
    sentences: Iterable[str | Sentence] | None = setting("the text to translate, instead of `source`", flag=False)
    _: KW_ONLY
    out: OptionalPath = setting("where to write (the command uses standard output by default)", metavar="PATH")
    reference: Paths = setting("give BLEU and chrF against these references, a set in each file", (), metavar="FILE")
    json: bool = setting("a JSON object for each sentence, with scores and features", False)
    n_best: int | None = setting("list so many translations, as JSON or in --n-best-file", within=(1, LONGEST_LIST))
    n_best_file: OptionalPath = setting("write the lists there, in Moses' format", metavar="PATH")

    def check(self) -> None:
        if (self.sentences is None) == (self.source is None):
            raise UsageError("Give either sentences to translate, or a file of them as `source`.")
        if self.sentences is not None and (self.source_factors or self.source_trees):
            raise UsageError("Files of factors and trees go with `source`. In a list, give each as a `Sentence`.")
        if self.n_best_file and not self.n_best:
            raise UsageError("--n-best-file needs the length of the lists. Add --n-best N.")

    @property
    def answers_each_line(self) -> bool:
        """Whether somebody may be waiting for a translation before they send the next line."""
        has_other_files = self.source_factors or self.source_trees
        return bool(
            self.source and may_arrive_slowly(self.source) and not has_other_files and self.out and is_stream(self.out)
        )


class Translations(list[Any]):
    scores: Scores | None = None


@workflow(TranslateSettings)
def translate(given: TranslateSettings) -> Translations:
    """Translate `sentences`, or the lines of the file `source`, with a tuned system.

    Returns a list with a string for each sentence. With `json` or `n_best` it is a dict instead, which lists the
    "translations" with their scores and features. With `out` they are written there as they come, and the list is
    empty. With `reference`, its attribute `scores` has the "score" and "signature" of "bleu", "chrf" and
    "tokenised_bleu".
    """
    given.check()
    outputs = {"--out": given.out, "--n-best-file": given.n_best_file}
    with claim_files(outputs, given.overwrite, filter(None, [given.source, *given.reference])), pipes_read_once():
        return _translate(given)


def _inputs(given: TranslateSettings, loaded: LoadedSystem, pipe: Arriving | None) -> tuple[Iterator[Input], bool]:
    """The sentences of the files, and whether they are still arriving."""
    reader = loaded.reader(given.is_raw, given.compose_accents)
    if pipe and not pipe.has_ended:
        loaded.decoder.index_table()
    if pipe and (text := pipe.as_lines(given.encoding)):
        return reader.from_arriving(text, blocks_of(pipe.chunks(), pipe.url, given.encoding)), True
    return reader.from_files(given.files(loaded.decoder.annotations), given.lenient)[0], False


def _translate(given: TranslateSettings) -> Translations:
    sentences = None if given.sentences is None else list(as_sentences(given.sentences))
    pipe = Arriving(str(given.source)) if given.answers_each_line else None
    scorecard = Scorecard(given.reference, given.encoding) if given.reference else None
    loaded = given.load(given.system)
    if sentences is None:
        inputs, is_arriving = _inputs(given, loaded, pipe)
    else:
        inputs, _ = loaded.reader(given.is_raw, given.compose_accents).from_strings(sentences, any_length=True)
        is_arriving = False
    if scorecard:
        inputs = scorecard.counted(inputs, at_once=not is_arriving)
    as_json = bool(given.json or (given.n_best and not given.n_best_file))

    returned, mishaps = Translations(), Mishaps()
    with contextlib.ExitStack() as stack:
        out, listed = (url and stack.enter_context(output.open_output(url)) for url in (given.out, given.n_best_file))
        with reporting(quiet=is_arriving):  # a bar would run through what is being typed
            progress = Progress("Translating", None if sentences is None else len(sentences), "sentences")
        translated = loaded.translated(inputs, given.n_best or 1, mishaps, stack.enter_context(progress).advance)
        for some in stack.enter_context(contextlib.closing(translated)):
            lines = loaded.lines(some, as_json)
            if listed:
                listed.write("".join(f"{line}\n" for line in moses_lines(some.lists, some.first)).encode())
                listed.flush()
            if out:
                out.write("".join(f"{line}\n" for line in lines).encode())
                out.flush()
            else:
                returned += map(json.loads, lines) if as_json else lines
            if scorecard:
                scorecard.add(some.lists.best, loaded.lines(some, as_json=False) if as_json else lines)
    mishaps.tell(from_files=sentences is None)
    if scorecard:
        returned.scores = scorecard.scores(loaded.target, loaded.system.languages[1], mishaps.raw)
    return returned
