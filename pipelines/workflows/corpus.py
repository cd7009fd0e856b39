"""The settings that name a corpus and say how to read it."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeVar

from pipelines.workflows.settings import CommaList, Paths, SettingGroup, setting
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.file_lists import checked_files
from rulesel_core.base.folder_kinds import CORPUS
from rulesel_core.base.progress import say
from rulesel_core.corpus.files import (
    UNNAMED_LANGUAGES,
    Corpus,
    NoLinks,
    ReadingOptions,
    corpus_of_files,
    find_corpus,
    parse_languages,
)
from rulesel_core.corpus.lines import check_encoding
from rulesel_core.corpus.naming import text_file
from rulesel_core.corpus.pairs import own_factors
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.prepare.folder import RECORD, check_prepared
from rulesel_core.rules.grammar import flag_of

_Given = TypeVar("_Given", bound=SettingGroup)

COLUMNS = "which columns of a table to read, by name or by number from 1 (default: by its header)"
_FILES = {name: name for name in ("source", "target", "source_trees", "target_trees", "source_factors")}
_FILES["alignment"] = "links"


@dataclass(kw_only=True)
class Encoded(SettingGroup):
    """Reading."""

    encoding: str | None = setting("how to read files that are not UTF-8 or UTF-16: cp1252, say", metavar="NAME")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.encoding:
            check_encoding(self.encoding)


@dataclass(kw_only=True)
class Reading(Encoded):
    """Reading."""

    lenient: bool = setting("go on even if many lines do not fit together", False)


@dataclass(kw_only=True)
class ParallelText(Reading):
    """Corpus. Files may be compressed, pipes, or quoted patterns of shards."""

    train: Paths = setting(
        "PREFIX.fr, PREFIX.en and so on; a table or archive with both sides; or a prepared corpus", (), metavar="PREFIX"
    )
    dev: Paths = setting("held-out pairs for early stopping", (), metavar="PREFIX")
    test: Paths = setting("held-out pairs for the final score", (), metavar="PREFIX")
    langs: str | None = setting("the source and target languages, as in the file names", metavar="fr-en")
    source: Paths = setting("source text; by itself, a file with both sides", (), metavar="FILE")
    target: Paths = setting("target text", (), metavar="FILE")
    source_trees: Paths = setting("source trees: Penn brackets, Moses XML or CoNLL", (), metavar="FILE")
    target_trees: Paths = setting("target trees, in the same formats", (), metavar="FILE")
    source_factors: Paths = setting("word|POS|lemma for each token, or CoNLL", (), metavar="FILE")
    columns: CommaList = setting(COLUMNS, metavar="S,T[,LINKS]")
    max_tokens: int = setting("skip pairs with a longer side", ReadingOptions.max_tokens)

    @property
    def languages(self) -> tuple[str, str]:
        return parse_languages(self.langs) if self.langs else UNNAMED_LANGUAGES

    def reading_options(self) -> ReadingOptions:
        return self.fill(ReadingOptions)

    def named_files(self) -> dict[str, Any]:
        """The training files that were named one by one, by role, after checking that a corpus was named just once."""
        named = [name for name in _FILES if getattr(self, name, None)]
        if self.train and named:
            raise UsageError(
                f"--train and {flag_of(named[0])} do not go together. "
                "Give either a prefix, or every file with --source, --target and so on."
            )
        if not self.train and not self.source:
            raise UsageError("No corpus is named. Give --train PREFIX --langs fr-en, or --source FILE --target FILE.")
        return {_FILES[name]: getattr(self, name) for name in named}


@dataclass(kw_only=True)
class AlignedText(ParallelText):
    """Links and factors."""

    alignment: Paths = setting("word links: Pharaoh, GIZA++ A3 or NAACL", (), metavar="FILE")
    links_one_based: bool = setting("links count from 1", False)
    links_target_first: bool = setting("links are target-source", False)
    sure_links_only: bool = setting("leave possible links out", False)
    compose_accents: bool = setting("read the text in Unicode's form NFC", False)
    factor_order: CommaList = setting(
        "what the factors are, with names for your own (default: detected); `word` keeps bars in the text as they are",
        metavar="word,pos,lemma",
    )

    def reading_options(self) -> ReadingOptions:
        return self.fill(
            ReadingOptions,
            one_based=self.links_one_based,
            target_first=self.links_target_first,
            sure_only=self.sure_links_only,
            factor_order=self.factor_order and tuple(map(str.lower, self.factor_order)),
        )

    def corpora(self) -> dict[str, Corpus]:
        options, named = asdict(self.reading_options()), self.named_files()
        corpora = {"train": corpus_of_files(named, self.langs, **options)} if named else {}
        for split in SPLITS:
            if prefixes := getattr(self, split):
                try:
                    corpora[split] = find_corpus(prefixes, self.langs, **options)
                except NoLinks as lack:
                    lack.split = split
                    raise
        order = options["factor_order"] or ()
        if own_factors(order) and not corpora["train"].factor_order:
            raise UsageError(
                f"--factor-order names {len(order)} factors, and {corpora['train'].locate()} has other tokens. "
                f"Give {'|'.join(order)} for each token, in the text or in PREFIX.LANG.factors."
            )
        return corpora


def _prepared(folder: str) -> dict[str, Any] | None:
    """The record of the corpus that `prepare` wrote there."""
    url = storage.join(folder, RECORD)
    if not storage.exists(url):
        if storage.exists(storage.join(folder, CORPUS.file_list)):
            raise UsageError(f"{folder} has no {RECORD}, so it is not finished. Run its `rulesel prepare` again.")
        return None
    try:
        record = json.loads(storage.read_bytes(checked_files(folder, CORPUS).checked(RECORD)))
        languages, splits = record["settings"]["languages"], list(record["splits"])
        is_prefix_too = text_file(folder, languages[0])
        return None if is_prefix_too else {"langs": ",".join(languages), "splits": splits}
    except (ValueError, LookupError, TypeError) as error:
        raise UsageError(f"{url} is damaged ({error!r}). Name prefixes, such as {folder}/train.") from None


def with_prepared_corpora(given: _Given) -> _Given:
    """A prepared corpus's folder stands for its prefix. As `train` it also gives what is not named otherwise.

    The files of any prepared corpus that is named are checked.
    """
    found: dict[str, Any] = {}
    for split in (split for split in SPLITS if getattr(given, split, None)):
        named = getattr(given, split)
        names = [named] if isinstance(named, str) else list(named)
        for at, folder in enumerate(names):
            if (record := _prepared(folder)) is None:
                continue
            if split not in record["splits"]:
                raise UsageError(f"The corpus {folder} has no {split} split. Give --{split} a prefix.")
            names[at] = storage.join(folder, split)
            found.setdefault("langs", getattr(given, "langs", None) or record["langs"])
            for other in record["splits"] if split == "train" and len(names) == 1 else ():
                is_held_out = other == "dev" and getattr(given, "holdout", None) is not None
                if other != split and not getattr(given, other, True) and not is_held_out:
                    found[other] = storage.join(folder, other)
                    say(f"Taking {found[other]} as --{other}.")
        found[split] = names[0] if isinstance(named, str) else names
    given = replace(given, **found)
    for named in filter(None, (getattr(given, name, None) for name in (*SPLITS, *_FILES))):
        for prefix in [named] if isinstance(named, str) else named:
            check_prepared(prefix)
    return given
