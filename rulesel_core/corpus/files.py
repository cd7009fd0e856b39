"""From prefixes, file names and patterns to the files of a corpus and their formats."""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import formats, giza, segments
from rulesel_core.corpus.containers import SGML, container_format
from rulesel_core.corpus.formats import BARS, Column, Role
from rulesel_core.corpus.lines import check_encoding
from rulesel_core.corpus.link_formats import are_links
from rulesel_core.corpus.naming import (
    existing,
    expand,
    expand_prefixes,
    parts_in,
    sides_in,
    text_file,
    without_compression,
)
from rulesel_core.corpus.pairs import MOST_OWN_FACTORS, TOKEN_LIMIT, factor_annotations, own_factors
from rulesel_core.corpus.streams import in_archive, is_file, keep_pipes
from rulesel_core.corpus.tables.choosing import check_columns
from rulesel_core.corpus.tables.table import open_delimited, open_keyed

UNNAMED_LANGUAGES = ("source", "target")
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
    columns: tuple[str, ...] | None = None  # of a table: source, target and perhaps links, by name or number from 1

    def __post_init__(self) -> None:
        if self.encoding is not None:
            check_encoding(self.encoding)
        if not 1 <= self.max_tokens <= TOKEN_LIMIT:
            raise UsageError(f"--max-tokens is {self.max_tokens}. Give a number from 1 to {TOKEN_LIMIT}.")
        if self.columns is not None:
            check_columns(self.columns)
        order = self.factor_order
        if order is not None:
            named = [name for name in order[1:] if name != "other"]
            own = [name for name in own_factors(named) if re.fullmatch("[a-z][a-z0-9]*", name)]
            known = set(named) <= {"pos", "lemma", *own} and len(set(named)) == len(named)
            if order[:1] != ("word",) or not known or (len(order) > 1 and not named):
                raise UsageError(
                    f"--factor-order is {','.join(order)}. Give `word` and then pos, lemma, other or a name of your "
                    "own (letters and digits) for each factor, as in word,lemma,pos,class."
                )
            if len(own) > MOST_OWN_FACTORS:
                raise UsageError(f"--factor-order has {len(own)} factors of your own. Give at most {MOST_OWN_FACTORS}.")


@dataclass(frozen=True)
class CorpusPart:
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

    parts: tuple[CorpusPart, ...]
    options: ReadingOptions = ReadingOptions()

    @property
    def annotations(self) -> tuple[str, ...]:
        present = {"factors": "source_factors", "trees": "source_trees"}
        found = [name for name, field in present.items() if any(getattr(part, field) for part in self.parts)]
        return (*found, *factor_annotations(self.factor_order))

    @property
    def factor_order(self) -> tuple[str, ...]:
        """Of the parts that have factors of the user's own; otherwise empty."""
        orders = (part.source_factors.factors for part in self.parts if part.source_factors)
        return next(filter(own_factors, orders), ())

    def locate(self) -> str:
        return ", ".join(part.source.url for part in self.parts)


def files_of(prefix: str, langs: tuple[str, str] | None) -> dict[str, str]:
    """The files that a prefix stands for, by their role. A file that holds both sides has the role `both`."""
    source = text_file(prefix, langs[0]) if langs else None
    if source is None and langs and (sides := sides_in(prefix, langs)):
        return dict(zip(UNNAMED_LANGUAGES, sides, strict=True))
    if source is None and is_file(prefix):
        stem = without_compression(prefix)
        links = existing(f"{stem}.align", f"{stem.rpartition('.')[0] or stem}.align") if prefix != "-" else None
        return {"both": prefix, **({"links_beside": links} if links and links != prefix else {})}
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


def _wanted_fields(head: list[bytes], count: int, url: str) -> Sequence[int]:
    """The two sides, and the links that may follow them. Any other field between `|||` must be a number."""
    rows = [[field.decode(errors="replace") for field in formats.split_bars(line, count)] for line in head]
    values = [[row[at].strip() for row in rows if row[at].strip()] for at in range(count)]
    texts = [at for at in range(count) if sum(map(_is_number, values[at])) <= 0.7 * len(values[at])]
    links = [at for at in texts if are_links(values[at], named=True)]
    if len(texts) == 2 and not links and all(values[at] for at in texts):
        return texts
    if count <= 3:
        return range(count)
    if len(texts) != 3 or texts[2] - texts[0] != 2 or texts[2] not in links:
        raise UsageError(f"{url} has {count} fields a line. Keep only `source ||| target ||| links`.")
    return texts


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?|-?inf|nan", text))


def _columns_within(url: str, languages: tuple[str, str], options: ReadingOptions) -> list[Column]:
    """The source, the target and perhaps the links, of a file that holds both sides."""
    whole, container = Column(url, "text", "text", options.encoding), container_format(url)
    if container == SGML:
        raise UsageError(f"{url} is {SGML}, which holds one side. Give both: --source FILE --target FILE.")
    if not container and (count := formats.count_fields(head := whole.head())) > 1:
        columns = [replace(whole, format=BARS, field=(at, count)) for at in _wanted_fields(head, count, url)]
    else:
        reading = languages, options.encoding, options.columns
        table = open_keyed(url, container, *reading) if container else open_delimited(url, *reading)
        count = 2 if table.choice.links is None else 3
        columns = [replace(whole, format=table.format, table=table, field=(index, count)) for index in range(count)]
        if count == 2:
            return columns
    sides = [formats.with_factors(column, column.head(), options.factor_order) for column in columns[:2]]
    return sides + [replace(column, role="links") for column in columns[2:]]


def _oriented(links: Column, source: Column, target: Column, options: ReadingOptions) -> Column:
    links = replace(links, one_based=options.one_based and not links.is_numbered, target_first=options.target_first)
    if links.format != formats.GIZA:
        return links
    head = replace(links, format="text").head()
    swapped, same_words = giza.compare_heads(head, links.url, source.head(), target.head())
    swapped = options.target_first if swapped is None else swapped
    texts = (target, source) if swapped else (source, target)
    return replace(links, target_first=swapped, texts=texts, same_words=same_words)


def find_columns(files: dict[str, str], languages: tuple[str, str], options: ReadingOptions) -> dict[str, Column]:
    """Both sides with their factors and trees, and the links that their own file has, named as in `CorpusPart`."""

    def column(name: str, role: Role) -> Column | None:
        if name not in files:
            return None
        return formats.detect(files[name], role, options.encoding, options.factor_order, side=name == "target")

    within = _columns_within(files["both"], languages, options) if "both" in files else []
    source, target = within[:2] or (column(side, "text") for side in UNNAMED_LANGUAGES)
    assert source is not None and target is not None
    if source.format == target.format == SGML:
        segments.check_same_documents(source.url, target.url, options.encoding)
    annotated = column("source_conllu", "text") or source
    annotations = {
        "source_factors": column("source_factors", "factors") or formats.annotation_within(annotated, "factors"),
        "source_trees": column("source_trees", "trees") or formats.annotation_within(annotated, "trees"),
        "target_trees": column("target_trees", "trees") or formats.annotation_within(target, "trees"),
    }
    found = dict(zip((*UNNAMED_LANGUAGES, "links"), (source, target, *within[2:]), strict=False))
    for name, annotation in annotations.items():
        if annotation is not None:
            found[name] = formats.over_text(annotation, target if name == "target_trees" else source)
    return found


def _part(files: dict[str, str], languages: tuple[str, str] | None, options: ReadingOptions, lack: str) -> CorpusPart:
    columns = find_columns(files, languages or UNNAMED_LANGUAGES, options)
    source, links = columns["source"], columns.pop("links", None)
    # A table mostly holds raw text, to which links that merely lie beside it do not belong.
    urls = [url for role, url in files.items() if role.startswith("links") and not (source.table and "beside" in role)]
    if urls:
        links = replace(formats.detect(urls[0], "links", options.encoding), parts=tuple(urls[1:]))
        if links.parts and links.format != formats.GIZA:
            raise UsageError(f"{urls[0]} is no part of a GIZA++ A3 file. Give one file of links for each of text.")
    if links is None:
        lack = "no column holds any" if source.table else lack
        raise NoLinks(f"{source.url} has no word links: {lack}. Supply them, or align with `rulesel prepare`.")
    return CorpusPart(links=_oriented(links, source, columns["target"], options), **columns)


def find_corpus(prefixes: Sequence[str] | str, langs: tuple[str, str] | str | None, **options: Any) -> Corpus:
    """The corpus at `prefixes`. `options` are the fields of `ReadingOptions`."""
    reading = ReadingOptions(**options)
    languages = parse_languages(langs) if isinstance(langs, str) else langs
    names = expand_prefixes([prefixes] if isinstance(prefixes, str) else prefixes, languages)
    found = [files_of(name, languages) for name in names]
    keep_pipes(url for files in found for url in files.values())
    parts, lacks = [], []
    for name, files in zip(names, found, strict=True):
        try:
            parts.append(_part(files, languages, reading, f"there is no {name}.align"))
        except NoLinks as lack:
            lacks.append(lack)
    if lacks:  # among aligned shards, one without links is a missing file and not raw text
        raise UsageError(str(lacks[0])) if parts else lacks[0]
    return Corpus(tuple(parts), reading)


def shards_of(named: dict[str, Sequence[str]]) -> list[dict[str, str]]:
    """The first file of each role, then the second, and so on. `source` alone holds both sides."""
    urls = {role: expand(patterns) for role, patterns in named.items() if patterns}
    if "target" not in urls:
        urls["source"] = [inner for url in urls["source"] for inner in parts_in(url) or [url]]
    if len(urls["source"]) == 1 and (links := urls.get("links")) and all(map(giza.PART.search, links)):
        if len(links) == 1 and not in_archive(links[0]):
            links = expand([giza.PART.sub(".part[0-9]*", glob.escape(links[0]))])
        urls |= {"links" + f" {number}" * bool(number): [url] for number, url in enumerate(links)}
    if len({len(shards) for shards in urls.values()}) > 1:
        counts = ", ".join(f"{len(urls[role])} for {_FLAGS.get(role, '--' + role.replace('_', '-'))}" for role in urls)
        raise UsageError(f"The numbers of files differ: {counts}. Give one file of each kind for every shard.")
    if "target" not in urls:
        urls["both"] = urls.pop("source")
    return [dict(zip(urls, shard, strict=True)) for shard in zip(*urls.values(), strict=True)]


def corpus_of_files(
    named: dict[str, Sequence[str]], langs: tuple[str, str] | str | None = None, **options: Any
) -> Corpus:
    """The corpus in files or patterns, named by the fields of `CorpusPart`."""
    reading, shards = ReadingOptions(**options), shards_of(named)
    keep_pipes(url for files in shards for url in files.values())
    languages = parse_languages(langs) if isinstance(langs, str) else langs
    return Corpus(tuple(_part(files, languages, reading, "--alignment is not given") for files in shards), reading)


def parse_languages(text: str) -> tuple[str, str]:
    """`fr-en`, or `pt-BR,en-US` where a name has a hyphen itself."""
    names = text.split("," if "," in text else "-")
    if len(names) != 2 or not all(re.fullmatch(r"\w[\w.-]*", name) for name in names) or names[0] == names[1]:
        raise UsageError(f"--langs is {text!r}. Give two different languages, as in fr-en or pt-BR,en-US.")
    return names[0], names[1]
