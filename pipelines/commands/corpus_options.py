"""The flags that name a corpus and say how to read it."""

import argparse
from dataclasses import fields
from typing import Any

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.files import Corpus, NoLinks, ReadingOptions, corpus_of_files, find_corpus, parse_languages

_FILE_FLAGS = {
    "source": ("--source", "source text; by itself, a `source ||| target` file"),
    "target": ("--target", "target text"),
    "links": ("--alignment", "word links: Pharaoh, GIZA++ A3 or NAACL"),
    "source_trees": ("--source-trees", "Penn brackets, Moses XML or CoNLL-U"),
    "target_trees": ("--target-trees", "the same for the target"),
    "source_factors": ("--source-factors", "word|POS|lemma for each token, or CoNLL-U"),
}


def add_text_arguments(parser: argparse.ArgumentParser, roles: tuple[str, ...] = ("source", "target")) -> Any:
    """The flags that raw text and aligned corpora share. Returns their group."""
    group = parser.add_argument_group("corpus", "Files may be compressed, pipes, or quoted patterns of shards.")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    group.add_argument(
        "--train", metavar="PREFIX", **several, help="PREFIX.fr, PREFIX.en, ...; or a file with both sides"
    )
    group.add_argument("--dev", metavar="PREFIX", **several, help="held-out pairs for early stopping")
    group.add_argument("--test", metavar="PREFIX", **several, help="held-out pairs for the final score")
    group.add_argument("--langs", metavar="fr-en", help="the source and target languages, as in the file names")
    for role in roles:
        flag, meaning = _FILE_FLAGS[role]
        group.add_argument(flag, metavar="FILE", **several, help=meaning)
    group.add_argument("--encoding", metavar="NAME", help="of the files that are not UTF-8 or UTF-16, such as cp1252")
    group.add_argument(
        "--max-tokens",
        type=int,
        default=ReadingOptions.max_tokens,
        metavar="N",
        help="skip pairs with a longer side (default: %(default)s)",
    )
    group.add_argument("--lenient", action="store_true", help="go on even if many lines do not fit together")
    return group


def add_corpus_arguments(parser: argparse.ArgumentParser) -> None:
    group = add_text_arguments(parser, tuple(_FILE_FLAGS))
    group.add_argument("--links-one-based", dest="one_based", action="store_true", help="links count from 1")
    group.add_argument("--links-target-first", dest="target_first", action="store_true", help="links are target-source")
    group.add_argument("--sure-links-only", dest="sure_only", action="store_true", help="leave possible links out")
    group.add_argument("--compose-accents", action="store_true", help="read the text in Unicode's form NFC")
    group.add_argument(
        "--factor-order",
        type=lambda text: tuple(text.lower().split(",")),
        metavar="word,pos,lemma",
        help="what the factors are (default: detected); `word` keeps bars in the text as they are",
    )


def languages_from(arguments: argparse.Namespace) -> tuple[str, str]:
    return parse_languages(arguments.langs) if arguments.langs else ("source", "target")


def named_files(arguments: argparse.Namespace) -> dict[str, Any]:
    """The training files that were named one by one, by role, after checking that a corpus was named just once."""
    given = {role: getattr(arguments, flag[2:].replace("-", "_"), None) for role, (flag, _) in _FILE_FLAGS.items()}
    named = {role: files for role, files in given.items() if files}
    if arguments.train and named:
        raise UsageError(
            f"--train and {_FILE_FLAGS[next(iter(named))][0]} do not go together. "
            "Give either a prefix, or every file with --source, --target and so on."
        )
    if not arguments.train and "source" not in named:
        raise UsageError("No corpus is named. Give --train PREFIX --langs fr-en, or --source FILE --target FILE.")
    return named


def corpora_from(arguments: argparse.Namespace) -> dict[str, Corpus]:
    options = {field.name: getattr(arguments, field.name) for field in fields(ReadingOptions)}
    named = named_files(arguments)
    corpora = {"train": corpus_of_files(named, **options)} if named else {}
    for split in ("train", "dev", "test"):
        if prefixes := getattr(arguments, split):
            try:
                corpora[split] = find_corpus(prefixes, arguments.langs, **options)
            except NoLinks as lack:
                lack.split = split
                raise
    return corpora
