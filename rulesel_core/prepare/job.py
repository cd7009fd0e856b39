"""The stages of `prepare` in order: check, tokenise, drop, align, annotate, write."""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rulesel_core.base import outputs, storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.extras import import_extra
from rulesel_core.base.progress import Progress, say
from rulesel_core.base.work_files import can_reuse, read_work, write_work
from rulesel_core.corpus.lines import each_line
from rulesel_core.corpus.parallel import ParallelLines
from rulesel_core.prepare.aligning import align, ticking
from rulesel_core.prepare.annotation import SHARD_SENTENCES, Annotator, annotations_of
from rulesel_core.prepare.casing import by_lower_case, capitalised_words, truecased
from rulesel_core.prepare.cleaning import CleanSplit, drop_repeats, keeps_tokens, tokenise_split, work_name
from rulesel_core.prepare.folder import CASING, DROPPED, FORMAT_VERSION, CorpusFolder, claim_corpus
from rulesel_core.prepare.raw import RawText
from rulesel_core.prepare.settings import Preparation
from rulesel_core.prepare.survey import survey
from rulesel_core.prepare.tokenising import tokeniser

AnnotateShards = Callable[[str, list[str], bool], None]
"""Runs `annotate_shard` on some engine, given a pipeline's name, the shards and whether to lowercase."""
Casing = dict[str, list[str]]
"""For each language, the words that usually have a capital."""


@dataclass(frozen=True)
class PrepareJob:
    texts: Mapping[str, Sequence[RawText]]
    settings: Preparation
    workers: int = 1
    scratch: str | None = None
    lenient: bool = False

    def check_tokenising(self) -> list[str]:
        """Refuses a language that cannot be tokenised. Returns a note for each side that keeps its tokens unasked."""
        notes = []
        for side, language in enumerate(self.settings.languages):
            texts = [text for split in self.texts.values() for text in split]
            kept = [text for text in texts if keeps_tokens(text, self.settings)[side]]
            if len(kept) < len(texts):
                tokeniser(language)
            if kept and not self.settings.tokenised:
                names = ", ".join(text.urls[side % len(text.urls)] for text in kept[:3]) + ", ..." * (len(kept) > 3)
                notes.append(
                    f"Note: the {language} text of {names} looks tokenised already ({kept[0].signs[side]}), so its "
                    "tokens are kept. --raw tokenises it regardless."
                    + " The other files are tokenised by Moses' rules, which may differ."
                    * (len(kept) < len(texts))
                )
        return notes

    def clean(self, work: str, total: int, limit: int | None = None) -> dict[str, CleanSplit]:
        with Progress("Tokenising", total, "pairs") as progress:
            splits = {
                name: tokenise_split(texts, self.settings, work, self.workers, progress, limit)
                for name, texts in self.texts.items()
            }
        if not self.settings.keep_duplicates:
            drop_repeats(splits)
        return splits

    def run(self, out: str, annotate_shards: AnnotateShards, overwrite: bool, afresh: bool) -> dict[str, Any]:
        """Fill the folder `out` and return its record. Unless `afresh`, an equal finished corpus is left as it is."""
        inputs = [column.url for texts in self.texts.values() for text in texts for column in text.columns.values()]
        with claim_corpus(out, self.settings.languages, inputs, overwrite) as folder:
            return self._fill(folder, annotate_shards, afresh)

    def _fill(self, folder: CorpusFolder, annotate_shards: AnnotateShards, afresh: bool) -> dict[str, Any]:
        out, work = folder.corpus.url, folder.work.url
        surveys = {name: survey(texts, name, self.lenient) for name, texts in self.texts.items()}
        identity = {
            "format_version": FORMAT_VERSION,
            "settings": self.settings.stored(),
            "inputs": {name: found.digest for name, found in surveys.items()},
        }
        if not afresh and (record := folder.finished(identity)):
            say(f"{out} is already prepared from this text with these settings.")
            return record
        import_extra("eflomal", "prepare")
        for note in self.check_tokenising():
            say(note)
        pipelines = {
            side: (name, Annotator(name).check(self.settings.languages[side], need_trees=side == 1))
            for side, name in enumerate((self.settings.spacy, self.settings.target_spacy))
            if name is not None
        }
        folder.begin(identity)

        splits = self.clean(work, sum(found.pairs for found in surveys.values()))
        for name, split in splits.items():
            if not split.size:
                raise UsageError(
                    f"No pair of {self.texts[name][0].name} is left ({describe(split.dropped) or 'it is empty'}). "
                    "Check the files, and see `rulesel prepare --help` for the limits."
                )
        casing = self.learn_casing(splits["train"])
        links = align(list(splits.values()), self.settings.align_at_once, work, self.scratch)
        annotations = {name: self._given_annotations(name, split) for name, split in splits.items()}
        for side, (pipeline, kinds) in pipelines.items():
            shards = self._annotate(splits, casing, side, pipeline, work, annotate_shards)
            for name, kind in itertools.product(splits, kinds):
                annotations[name][f"{self.settings.languages[side]}.{kind}"] = _annotation_lines(shards[name], kind)

        folder.clear(identity)
        with Progress("Writing the corpus", sum(split.size for split in splits.values()), "pairs") as progress:
            for name, split in splits.items():
                for ending, lines in {
                    **self._text(split, casing),
                    "align": itertools.islice(links, split.size),
                    **annotations[name],
                }.items():
                    folder.write(f"{name}.{ending}", lines)
                progress.advance(split.size)
            if casing:
                folder.write(CASING, [json.dumps(casing, ensure_ascii=False, indent=0)])
            folder.write(DROPPED, (json.dumps(entry, ensure_ascii=False) for entry in dropped_pairs(splits)))
        counts = {
            name: {"read": len(split.verdicts), "kept": split.size, "dropped": split.dropped}
            for name, split in splits.items()
        }
        kept_tokens = [
            language
            for side, language in enumerate(self.settings.languages)
            if any(keeps_tokens(text, self.settings)[side] for text in self.texts["train"])
        ]
        return folder.finish({**identity, "kept_tokens": kept_tokens, "splits": counts})

    def learn_casing(self, train: CleanSplit) -> Casing:
        """Only where the corpus will not keep its own letter case."""
        if not (self.settings.truecase or self.settings.lowercase):
            return {}
        sides = enumerate(self.settings.languages)
        return {language: capitalised_words(pair[side] for pair in train.kept()) for side, language in sides}

    def side_lines(self, split: CleanSplit, casing: Casing, side: int, lowercase: bool) -> Iterator[str]:
        lines = (pair[side] for pair in split.kept(lowercase))
        if not self.settings.truecase:
            return lines
        usual = by_lower_case(casing[self.settings.languages[side]])
        return (truecased(line, usual) for line in lines)

    def _text(self, split: CleanSplit, casing: Casing) -> dict[str, Iterator[str]]:
        files = {
            language: self.side_lines(split, casing, side, self.settings.lowercase)
            for side, language in enumerate(self.settings.languages)
        }
        return {**files, "lines": map(str, np.flatnonzero(split.verdicts == 0) + 1)}

    def _given_annotations(self, name: str, split: CleanSplit) -> dict[str, Iterator[str]]:
        """Factors and trees that came with the text go along with it, less the lines of the dropped pairs."""
        texts, (source, target) = self.texts[name], self.settings.languages
        endings = {"source_factors": f"{source}.factors", "source_trees": f"{source}.trees"}
        endings["target_trees"] = f"{target}.trees"
        return {
            ending: itertools.compress(_given_lines(texts, role), split.verdicts == 0)
            for role, ending in endings.items()
            if any(role in text.annotations for text in texts)
        }

    def _annotate(
        self,
        splits: Mapping[str, CleanSplit],
        casing: Casing,
        side: int,
        pipeline: str,
        work: str,
        annotate_shards: AnnotateShards,
    ) -> dict[str, list[str]]:
        shards: dict[str, list[str]] = {name: [] for name in splits}
        for name, split in splits.items():
            sentences = self.side_lines(split, casing, side, lowercase=False)
            while some := list(itertools.islice(sentences, SHARD_SENTENCES)):
                shards[name].append(work_name(work, "sentences", pipeline, self.settings.lowercase, some))
                write_work(shards[name][-1], json.dumps(some).encode())
        every = list(dict.fromkeys(itertools.chain(*shards.values())))
        results = list(map(annotations_of, every))
        outputs.announce(results)  # the workers may be on other machines
        if damaged := [url for url in results if storage.exists(url) and not can_reuse(url)]:
            outputs.discard(damaged)
            outputs.announce(damaged)

        def unfinished() -> list[str]:
            present = set(storage.names_in(work))
            return [url for url in every if annotations_of(url).rpartition("/")[2] not in present]

        left = unfinished()
        with Progress(f"Annotating with {pipeline}", len(every), done=len(every) - len(left)) as progress:

            def count_finished() -> None:
                nonlocal left
                before, left = len(left), unfinished()
                progress.advance(before - len(left))

            if waiting := left:
                with ticking(count_finished):
                    annotate_shards(pipeline, waiting, self.settings.lowercase)
            count_finished()
        return shards


def _given_lines(texts: Sequence[RawText], role: str) -> Iterator[str]:
    for text in texts:
        if role not in text.annotations:
            yield from ("" for _ in text.pairs())
            continue
        with ParallelLines(text.columns) as files:
            while (taken := files.take(1000))[1]:
                yield from (line.decode(errors="ignore") for line in each_line([taken[0][role]]))


def _annotation_lines(shards: list[str], kind: str) -> Iterator[str]:
    for url in shards:
        for factors, tree in json.loads(read_work(annotations_of(url))):
            yield factors if kind == "factors" else tree


def dropped_pairs(splits: Mapping[str, CleanSplit]) -> Iterator[dict[str, Any]]:
    for name, split in splits.items():
        for text, pair in split.judged():
            if pair.fault:
                where = {"split": name, "file": text.urls[0], "line": pair.line}
                yield {**where, "reason": pair.fault, "source": pair.source, "target": pair.target}


def describe(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
