"""One translation for each sentence."""

import contextlib
import json
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from dataclasses import KW_ONLY, asdict, dataclass, replace
from typing import Any

from pipelines.workflows.calling import workflow
from pipelines.workflows.sentences import SourceFiles
from pipelines.workflows.settings import OptionalPath, Parallel, Path, Paths, Writing, setting
from pipelines.workflows.tune import SearchLimits
from rulesel_core.base.errors import UsageError
from rulesel_core.base.output_files import claim_files
from rulesel_core.base.progress import Progress, say, warn
from rulesel_core.corpus.lines import LINE_LIMIT
from rulesel_core.export import output
from rulesel_core.scoring.raw_sentences import SentenceReader
from rulesel_core.scoring.scorer import describe_lack
from rulesel_core.scoring.sentences import Input, Sentence, as_sentences
from rulesel_core.translation.decoder.listing import json_lines, moses_lines
from rulesel_core.translation.decoder.nbest import NBest
from rulesel_core.translation.decoding import LONGEST_LIST, Decoder
from rulesel_core.translation.system import Search, read_system


@dataclass(kw_only=True)
class MovedParts(SourceFiles):
    """Parts of the system that have moved."""

    dataset: OptionalPath = setting("the dataset with the rule table", of_run="dataset")
    lm: OptionalPath = setting("the language model", metavar="FILE")
    model: Paths = setting("each of the system's models, in order", (), of_run="model")


@dataclass
class TranslateSettings(SearchLimits, MovedParts, Writing, Parallel):
    system: Path = setting("a folder that `tune` wrote", required=True)
    sentences: Iterable[str | Sentence] | None = setting("the text to translate, instead of `source`", flag=False)
    _: KW_ONLY
    out: OptionalPath = setting("where to write (the command uses standard output by default)", metavar="PATH")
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


@workflow(TranslateSettings)
def translate(given: TranslateSettings) -> list[Any]:
    """Translate `sentences`, or the lines of the file `source`, with a tuned system.

    Returns a string for each sentence. With `json` or `n_best` it is a dict instead, which lists the "translations"
    with their scores and features. With `out` they are written there as they come, and the list is empty.
    """
    given.check()
    outputs = {"--out": given.out, "--n-best-file": given.n_best_file}
    with claim_files(outputs, given.overwrite, filter(None, [given.source])):
        return _translate(given)


def _translate(given: TranslateSettings) -> list[Any]:
    sentences = None if given.sentences is None else list(as_sentences(given.sentences))
    system = read_system(given.system).with_parts(given.dataset, given.lm, given.model)
    limits = {name: value for name in asdict(Search()) if (value := getattr(given, name)) is not None}
    decoder = Decoder(replace(system, search=replace(system.search, **limits)), given.cores)
    reader = SentenceReader(system.text, system.languages[0], decoder.annotations, given.is_raw, given.compose_accents)
    if sentences is None:
        inputs, raw = reader.from_files(given.files(decoder.annotations), given.lenient)
    else:
        inputs, raw = reader.from_strings(sentences, any_length=True)
    as_json = given.json or (given.n_best and not given.n_best_file)

    def spell(texts: list[str]) -> list[str]:
        return [system.text.detokenise(text, system.languages[1]) for text in texts] if raw else texts

    returned: list[Any] = []
    with contextlib.ExitStack() as stack:
        out, listed = (url and stack.enter_context(output.open_output(url)) for url in (given.out, given.n_best_file))
        total = None if sentences is None else len(sentences)
        decoded = _decoded(decoder, inputs, total, given.n_best or 1, raw)
        for lists, first in stack.enter_context(contextlib.closing(decoded)):
            lines = json_lines(lists, spell(lists.texts), first) if as_json else spell(lists.best)
            if out:
                out.write("".join(f"{line}\n" for line in lines).encode())
                out.flush()
            else:
                returned += map(json.loads, lines) if as_json else lines
            if listed:
                listed.write("".join(f"{line}\n" for line in moses_lines(lists, first)).encode())
    return returned


def _decoded(
    decoder: Decoder, inputs: Iterator[Input], total: int | None, size: int, raw: bool
) -> Generator[tuple[NBest, int], None, None]:
    """The lists of a few sentences at a time, each with the number of its first. What went amiss is said at the end.

    Only sentences that were given as a list have a `total`.
    """
    lacking: Counter[str] = Counter()
    unusable: list[int] = []
    copied, first_copied = 0, None
    with Progress("Translating", total, "sentences") as progress:
        for some in inputs:
            lacking += some.lacking(decoder.annotations)
            numbers = some.pairs["sentence"].to_pylist()
            unusable += [numbers[row] for row in some.too_long.nonzero()[0].tolist() if row not in some.long_words]
            first = numbers[0]
            for lists in decoder.prepare([some], memory=0).stream(n=size, advance=progress.advance):
                yield lists, first
                if first_copied is None and lists.copied.any():
                    first_copied = first + int(lists.copied.nonzero()[0][0])
                copied += int(lists.copied.sum())
                first += len(lists)
    if first_copied is not None:
        hint = "" if raw else " Tokens, case and accents must be written as in the training corpus; --raw sees to that."
        say(f"Words copied for lack of a rule: {copied:,}, the first in line {first_copied + 1}.{hint}")
    for annotation, count in lacking.items():
        way = f"with --source-{annotation}" if total is None else "as `rulesel.Sentence`s"
        warn(f"{describe_lack(annotation, count)} Give {'prepared text' if raw else 'them'} {way}.")
    if unusable:
        warn(
            f"{len(unusable):,} lines are malformed or longer than {LINE_LIMIT >> 20} MiB, the first being "
            f"line {unusable[0] + 1}. Each gave an empty line. Mend or split them."
        )
