"""From prefixes, file names and patterns to the files of a corpus and their formats."""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import formats
from rulesel_core.corpus.formats import BARS, Column, Role
from rulesel_core.corpus.lines import check_encoding
from rulesel_core.corpus.link_formats import giza_lists_target
from rulesel_core.corpus.pairs import TOKEN_LIMIT
from rulesel_core.corpus.streams import SUFFIXES, keep_pipes

_SIDES = ("source", "target")
_FLAGS = {"links": "--alignment"}


class NoLinks(UsageError):
    """The text is there, and its word links are not."""

    split = "train"


@dataclass(frozen=True)
class ReadingOptions:
    encoding: str | None = None
    max_tokens: int = 200
    one_based: bool = False
    target_first: bool = False
    sure_only: bool = False
    factor_order: tuple[str, ...] | None = None
    compose_accents: bool = False
    lenient: bool = False

    def __post_init__(self) -> None:
        if self.encoding is not None:
            check_encoding(self.encoding)
        if not 1 <= self.max_tokens <= TOKEN_LIMIT:
            raise UsageError(f"--max-tokens is {self.max_tokens}. Give a number from 1 to {TOKEN_LIMIT}.")
        order = self.factor_order
        if order is not None:
            named = [name for name in order[1:] if name != "other"]
            known = set(named) <= {"pos", "lemma"} and len(set(named)) == len(named)
            if order[:1] != ("word",) or not known or (len(order) > 1 and not named):
                raise UsageError(
                    f"--factor-order is {','.join(order)}. Give `word` and then pos, lemma or other for each factor, "
                    "as in word,lemma,pos."
                )


@dataclass(frozen=True)
class Part:
    """Files that run in parallel."""

    source: Column
    target: Column
    links: Column
    source_factors: Column | None = None
    source_trees: Column | None = None
    target_trees: Column | None = None

    def columns(self) -> dict[str, Column]:
        return {field.name: column for field in fields(self) if (column := getattr(self, field.name)) is not None}


@dataclass(frozen=True)
class Corpus:
    """One split: its parts, read in order."""

    parts: tuple[Part, ...]
    options: ReadingOptions = ReadingOptions()

    @property
    def annotations(self) -> tuple[str, ...]:
        present = {"factors": "source_factors", "trees": "source_trees"}
        return tuple(name for name, field in present.items() if any(getattr(part, field) for part in self.parts))

    def locate(self) -> str:
        return ", ".join(part.source.url for part in self.parts)


def _natural(name: str) -> list[Any]:
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split("([0-9]+)", name))]


def _matches(pattern: str) -> list[str]:
    if storage.is_local(pattern):
        return glob.glob(storage.absolute(pattern) if pattern.startswith(("file://", "~")) else pattern)
    system, path = storage.filesystem(pattern)
    return [system.unstrip_protocol(match) for match in system.glob(path)]


def expand(patterns: Sequence[str]) -> list[str]:
    """File names, with the matches of each pattern in natural order: `part-2` before `part-10`."""
    urls = []
    for pattern in patterns:
        if not glob.has_magic(pattern) or storage.exists(pattern):
            urls.append(pattern)
        elif found := _matches(pattern):
            urls += sorted(found, key=_natural)
        else:
            raise UsageError(f"No file matches {pattern}. Check the pattern.")
    return urls


def existing(*names: str) -> str | None:
    """The first of `names` that is there, plain or compressed."""
    return next((name + end for name in names for end in ("", *SUFFIXES) if storage.exists(name + end)), None)


def is_file(url: str) -> bool:
    system, path = storage.filesystem(url)
    return url == "-" or bool(system.exists(path) and not system.isdir(path))


def text_file(prefix: str, language: str) -> str | None:
    return existing(f"{prefix}.{language}", f"{prefix}.{language}.conllu")


def expand_prefixes(prefixes: Sequence[str], language: str | None) -> list[str]:
    """Prefixes, and the names of files that hold both sides."""
    found = []
    for prefix in prefixes:
        shards = set()
        if language and glob.has_magic(prefix) and not text_file(prefix, language):
            ending = re.compile(rf"\.{re.escape(language)}(\.conllu)?({'|'.join(map(re.escape, SUFFIXES))})?$")
            shards = {ending.sub("", url) for url in _matches(f"{prefix}.{language}*") if ending.search(url)}
        found += sorted(shards, key=_natural) or ([prefix] if text_file(prefix, language or "") else expand([prefix]))
    return found


def files_of(prefix: str, langs: tuple[str, str] | None) -> dict[str, str]:
    """The files that a prefix stands for, by their role. A file that holds both sides has the role `both`."""
    source = text_file(prefix, langs[0]) if langs else None
    if source is None and is_file(prefix):
        stem = re.sub(rf"({'|'.join(map(re.escape, SUFFIXES))})$", "", prefix)
        links = existing(f"{stem}.align", f"{stem.rpartition('.')[0] or stem}.align") if prefix != "-" else None
        return {"both": prefix, **({"links": links} if links and links != prefix else {})}
    if langs is None:
        raise UsageError(f"There is no file {prefix}. If it is a prefix, add the languages, as in --langs fr-en.")
    target = text_file(prefix, langs[1])
    if source is None or target is None:
        raise UsageError(
            f"There is no file {prefix}.{langs[source is not None]}, plain or compressed. Check the prefix and --langs."
        )
    found = {
        "source": source,
        "target": target,
        "links": existing(f"{prefix}.align"),
        "source_factors": existing(f"{prefix}.{langs[0]}.factors"),
        "source_trees": existing(f"{prefix}.{langs[0]}.trees"),
        "target_trees": existing(f"{prefix}.{langs[1]}.trees"),
        "source_conllu": existing(f"{prefix}.{langs[0]}.conllu"),
    }
    return {role: url for role, url in found.items() if url is not None}


def _sides_of(url: str, options: ReadingOptions) -> list[Column]:
    whole = Column(url, "text", "text", options.encoding)
    count = 1 if formats.container_format(url) else formats.count_fields(whole.head())
    if count == 1:
        raise NoLinks(
            f"{url} is not a `source ||| target ||| links` file. Give a prefix, as in `--train corpus --langs fr-en` "
            "for corpus.fr, corpus.en and corpus.align; `rulesel prepare` makes those from raw text."
        )
    if count > 3:
        raise UsageError(f"{url} has {count} fields a line. Keep only `source ||| target ||| links`.")
    columns = [replace(whole, format=BARS, field=(index, count)) for index in range(2)]
    return [formats.with_factors(column, column.head(), options.factor_order) for column in columns]


def _oriented(links: Column, source: Column, target: Column, options: ReadingOptions) -> Column:
    target_first = None
    if links.format == "GIZA++ A3":
        head = replace(links, format="text").head()
        target_first = giza_lists_target(head, links.url, source.head(), target.head())
    return replace(
        links,
        one_based=options.one_based and not links.is_numbered,
        target_first=options.target_first if target_first is None else target_first,
    )


def text_columns(files: dict[str, str], options: ReadingOptions) -> dict[str, Column]:
    """Both sides with their factors and trees, named by the fields of `Part`."""

    def column(name: str, role: Role) -> Column | None:
        return formats.detect(files[name], role, options.encoding, options.factor_order) if name in files else None

    source, target = _sides_of(files["both"], options) if "both" in files else (column(side, "text") for side in _SIDES)
    assert source is not None and target is not None
    annotated = column("source_conllu", "text") or source
    found = {
        "source": source,
        "target": target,
        "source_factors": column("source_factors", "factors") or formats.annotation_within(annotated, "factors"),
        "source_trees": column("source_trees", "trees") or formats.annotation_within(annotated, "trees"),
        "target_trees": column("target_trees", "trees") or formats.annotation_within(target, "trees"),
    }
    return {name: column for name, column in found.items() if column is not None}


def _part(files: dict[str, str], options: ReadingOptions, lack: str) -> Part:
    columns = text_columns(files, options)
    source = columns["source"]
    if "links" in files:
        links = formats.detect(files["links"], "links", options.encoding)
    elif source.field == (0, 3):
        links = replace(source, role="links", field=(2, 3), factors=())
    else:
        raise NoLinks(f"{source.url} has no word links: {lack}. Supply them, or align with `rulesel prepare`.")
    return Part(links=_oriented(links, source, columns["target"], options), **columns)


def find_corpus(prefixes: Sequence[str] | str, langs: tuple[str, str] | str | None, **options: Any) -> Corpus:
    """The corpus at `prefixes`. `options` are the fields of `ReadingOptions`."""
    reading = ReadingOptions(**options)
    languages = parse_languages(langs) if isinstance(langs, str) else langs
    names = expand_prefixes([prefixes] if isinstance(prefixes, str) else prefixes, languages and languages[0])
    found = [files_of(name, languages) for name in names]
    keep_pipes(url for files in found for url in files.values())
    parts, lacks = [], []
    for name, files in zip(names, found, strict=True):
        try:
            parts.append(_part(files, reading, f"there is no {name}.align"))
        except NoLinks as lack:
            lacks.append(lack)
    if lacks:  # among aligned shards, one without links is a missing file and not raw text
        raise UsageError(str(lacks[0])) if parts else lacks[0]
    return Corpus(tuple(parts), reading)


def shards_of(named: dict[str, Sequence[str]]) -> list[dict[str, str]]:
    """The first file of each role, then the second, and so on. `source` alone holds both sides."""
    urls = {role: expand(patterns) for role, patterns in named.items() if patterns}
    if len({len(shards) for shards in urls.values()}) > 1:
        counts = ", ".join(f"{len(urls[role])} for {_FLAGS.get(role, '--' + role.replace('_', '-'))}" for role in urls)
        raise UsageError(f"The numbers of files differ: {counts}. Give one file of each kind for every shard.")
    if "target" not in urls:
        urls["both"] = urls.pop("source")
    return [dict(zip(urls, shard, strict=True)) for shard in zip(*urls.values(), strict=True)]


def corpus_of_files(named: dict[str, Sequence[str]], **options: Any) -> Corpus:
    """The corpus in files or patterns, named by the fields of `Part`."""
    reading, shards = ReadingOptions(**options), shards_of(named)
    keep_pipes(url for files in shards for url in files.values())
    return Corpus(tuple(_part(files, reading, "--alignment is not given") for files in shards), reading)


def parse_languages(text: str) -> tuple[str, str]:
    """`fr-en`, or `pt-BR,en-US` where a name has a hyphen itself."""
    names = text.split("," if "," in text else "-")
    if len(names) != 2 or not all(re.fullmatch(r"\w[\w.-]*", name) for name in names) or names[0] == names[1]:
        raise UsageError(f"--langs is {text!r}. Give two different languages, as in fr-en or pt-BR,en-US.")
    return names[0], names[1]
