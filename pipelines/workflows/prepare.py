"""From raw parallel text to a tokenised, word-aligned corpus."""

import functools
import os
from dataclasses import dataclass
from typing import Any

from pipelines.runners.choice import choose_runner
from pipelines.runners.runner import Runner
from pipelines.workflows.calling import Result, workflow
from pipelines.workflows.corpus import AlignedText, ParallelText
from pipelines.workflows.settings import OnBeam, OptionalPath, Path, Writing, declared, setting
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say, steps
from rulesel_core.corpus.files import Corpus, NoLinks
from rulesel_core.corpus.inventory import say_how_tables_are_read
from rulesel_core.prepare.job import PrepareJob, describe
from rulesel_core.prepare.raw import find_raw_text
from rulesel_core.prepare.settings import Preparation


@dataclass(kw_only=True)
class RawTextSettings(ParallelText):
    """Raw text. Two files, a table (TSV, CSV, JSON, Parquet), TMX, the files of WMT and IWSLT, or an archive."""

    truecase: bool = setting("give the first word of each sentence its usual letter case", False)
    lowercase: bool = setting("lowercase both sides", False)
    tokenised: bool = setting("keep the tokens as they are", False, alias="--tokenized")
    raw: bool = setting("tokenise even text that looks tokenised already", False)
    spacy: str | None = setting("tag and parse the source, e.g. with fr_core_news_sm", metavar="PIPELINE")
    target_spacy: str | None = setting("parse the target", metavar="PIPELINE")
    max_ratio: float = setting(
        "drop pairs with one side more than so many times as long as the other", Preparation.max_ratio, metavar="R"
    )
    keep_duplicates: bool = setting("keep repeated and held-out pairs in train", False)
    align_at_once: int = setting("most pairs in the aligner's memory", Preparation.align_at_once)

    def preparation(self, workers: int, scratch: str | None = None) -> PrepareJob:
        named = self.named_files()
        if not self.langs:
            raise UsageError("Preparing raw text needs its languages. Add them, as in --langs fr-en.")
        given, options = {"train": named or self.train, "dev": self.dev, "test": self.test}, self.reading_options()
        texts = {split: find_raw_text(names, self.languages, options) for split, names in given.items() if names}
        annotated = next((text for split in texts.values() for text in split if text.annotations), None)
        if annotated is not None and self.truecase:
            raise UsageError(
                f"{annotated.name} come with factors or trees, whose words --truecase would not change. "
                "Leave it out, or move those files away and annotate with --spacy."
            )
        if annotated is not None and not self.tokenised:
            say(f"{annotated.name} come with factors or trees, so all text is taken as tokenised.")
        settings = self.fill(Preparation, tokenised=self.tokenised or annotated is not None)
        scratch = storage.absolute(scratch) if scratch and storage.is_local(scratch) else None
        return PrepareJob(texts, settings, workers, scratch, self.lenient)


@dataclass(kw_only=True)
class AnyText(AlignedText, RawTextSettings):
    def aligned_corpora(self) -> dict[str, Corpus] | None:
        """The corpora as they are named, or None if the training text has no links."""
        try:
            corpora = self.corpora()
        except NoLinks as lack:
            if lack.split == "train" and not self.alignment:
                return None
            raise
        for name, one in declared(type(self)).items():
            if one.group is RawTextSettings and getattr(self, name) != one.default:
                raise UsageError(
                    f"{one.label} applies to raw text, and this corpus has links already. "
                    "Leave it out, or align the text anew with `rulesel prepare --tokenised`."
                )
        return corpora


@dataclass(kw_only=True)
class PrepareSettings(RawTextSettings, Writing, OnBeam):
    out: Path = setting("the folder for the prefixes train, dev and test", metavar="DIR", required=True)
    scratch: OptionalPath = setting("a local folder for the aligner's files (default: TMPDIR)", metavar="DIR")


@workflow(PrepareSettings)
def prepare(given: PrepareSettings) -> Result:
    """Turn raw parallel text into a tokenised, word-aligned corpus in the folder `out`.

    The result has the pairs kept and dropped under "splits", and each split's prefix under "prefixes". Give it as
    `train` to `generate`, `run`, `tune` or `experiment`.
    """
    job = given.preparation(given.parts, given.scratch)
    record = write_corpus(job, given.out, given.beam_options, given.overwrite, afresh=given.overwrite)
    return Result(given.out, {**record, "prefixes": {name: storage.join(given.out, name) for name in record["splits"]}})


def write_corpus(
    job: PrepareJob, out: str, beam_options: tuple[str, ...], overwrite: bool, afresh: bool
) -> dict[str, Any]:
    say_how_tables_are_read(text.columns["source"] for texts in job.texts.values() for text in texts)
    runner = choose_runner(list(beam_options), job.workers)
    if job.settings.spacy or job.settings.target_spacy:
        runner.check_shared(out=out)
    if job.scratch:
        os.makedirs(job.scratch, exist_ok=True)
    with steps(preparation_steps(job)):
        return job.run(out, functools.partial(_annotate_shards, runner), overwrite, afresh)


def preparation_steps(job: PrepareJob) -> int:
    """Checking each split, tokenising, aligning, annotating each side, and writing."""
    return len(job.texts) + 3 + bool(job.settings.spacy) + bool(job.settings.target_spacy)


def describe_splits(record: dict[str, Any]) -> str:
    return "\n".join(
        f"{split}: kept {counts['kept']:,} of {counts['read']:,} pairs"
        + (f"; dropped {describe(counts['dropped'])}" if counts["dropped"] else "")
        for split, counts in record["splits"].items()
    )


def _annotate_shards(runner: Runner, spacy_pipeline: str, shards: list[str], lowercase: bool) -> None:
    def build(pipeline: Any) -> None:
        import apache_beam as beam

        from pipelines.annotate import AnnotateShards

        _ = pipeline | "List shards" >> beam.Create(shards, reshuffle=False) | AnnotateShards(spacy_pipeline, lowercase)

    runner.run(build)
