"""Which files a pattern, a prefix, a folder or an archive stands for."""

import fnmatch
import glob
import re
from collections.abc import Sequence
from typing import Any

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.object_streams import explained
from rulesel_core.corpus import archives
from rulesel_core.corpus.compression import SUFFIXES
from rulesel_core.corpus.languages import side_named, words_of
from rulesel_core.corpus.streams import in_archive, is_pipe, is_stored_file, members_of, read_chunks

_COMPRESSED = rf"({'|'.join(map(re.escape, SUFFIXES))})?$"
_TEXT_ENDINGS = ("", ".conllu", ".txt", ".sgm", ".xml")
_WMT_ENDINGS = ("-src.{}.sgm", "-ref.{}.sgm")
_TMX, _TABLE, _PERHAPS_TABLE = (
    re.compile(rf"\.({endings}){_COMPRESSED}", re.IGNORECASE)
    for endings in ("tmx", "tmx|tsv|csv|jsonl?|ndjson|parquet", "xml|txt")
)
_PART = re.compile(r"\.(parquet|pq)$|(^|/)part-[0-9]+[^/]*$")
_SPLIT = re.compile(r"(?<![a-z])(train|dev|valid|validation|test)(?![a-z])")


def _natural(name: str) -> list[Any]:
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split("([0-9]+)", name))]


def _matches(pattern: str) -> list[str]:
    if place := in_archive(pattern):
        return [f"{place[0]}/{name}" for name in fnmatch.filter(members_of(place[0]) or (), place[1])]
    if storage.is_local(pattern):
        return glob.glob(storage.absolute(pattern) if pattern.startswith(("file://", "~")) else pattern)
    system, path = storage.filesystem(pattern)
    with explained(pattern):
        matches = system.glob(path)
    if pattern.endswith(path):  # `unstrip_protocol` would lose the host of hdfs://HOST/PATH
        return [pattern.removesuffix(path) + match for match in matches]
    return [system.unstrip_protocol(match) for match in matches]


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


def without_compression(url: str) -> str:
    return re.sub(_COMPRESSED, "", url, count=1)


def existing(*names: str) -> str | None:
    """The first of `names` that is there, plain or compressed."""
    place = in_archive(names[0])
    members = {f"{place[0]}/{name}" for name in members_of(place[0]) or ()} if place else None
    urls = (name + end for name in names for end in ("", *SUFFIXES))
    return next(filter(storage.exists if members is None else members.__contains__, urls), None)


def _text_endings(language: str) -> list[str]:
    return [f".{language}{ending}" for ending in _TEXT_ENDINGS] + [end.format(language) for end in _WMT_ENDINGS]


def text_file(prefix: str, language: str) -> str | None:
    return existing(*(prefix + ending for ending in _text_endings(language)))


def _prefixes(urls: Sequence[str], language: str) -> set[str]:
    ending = re.compile(f"({'|'.join(map(re.escape, _text_endings(language)))}){_COMPRESSED}")
    return {ending.sub("", url) for url in urls if ending.search(url)}


def _files_below(folder: str) -> list[str]:
    if not storage.is_folder(folder):
        return []
    system, path = storage.filesystem(folder)
    with explained(folder):
        found = system.find(path, maxdepth=4)
    names = (name.removeprefix(path.rstrip("/")).lstrip("/") for name in found)
    return sorted((name for name in names if not re.search(r"(^|/)[._]", name)), key=_natural)


def parts_in(folder: str) -> list[str]:
    """The files of a table that Spark or Hugging Face wrote as a folder."""
    names = [] if folder == "-" else list(filter(_PART.search, _files_below(folder)))
    if len(splits := {split for name in names for split in _SPLIT.findall(name)}) > 1:
        raise UsageError(
            f"{folder} holds the splits {' and '.join(sorted(splits))}. Name the files of one, with a pattern such as "
            f"'{storage.join(folder, re.sub('[0-9][^/]*$', '*', names[0]))}'."
        )
    # Spark's partitions, such as `year=2020`, are one table. Hugging Face's `de-en` and `fr-en` are two.
    if len(tables := {re.sub(r"[^/]*=[^/]*/|[^/]*$", "", name) for name in names}) > 1:
        raise archives.unclear(folder, sorted(table.rstrip("/") or names[0] for table in tables))
    urls = [storage.join(folder, name) for name in names]
    return [url for url in urls if next(read_chunks(url), b"")] or urls


def _names_in(url: str) -> list[str]:
    if is_pipe(url) or in_archive(url):
        return []
    return list(members_of(url) or ()) if is_stored_file(url) else _files_below(url)


def sides_in(url: str, languages: tuple[str, str]) -> list[str]:
    """The two files of an archive or a folder that are named for the languages, as `french.txt` or `c_eng` is."""
    names = [name for name in _names_in(url) if not _TABLE.search(name)]
    named = {
        name: {side_named(word, languages) for word in words_of(name.rpartition("/")[2])} - {None} for name in names
    }
    sides = [[name for name in names if named[name] == {side}] for side in (0, 1)]
    if any(len(some) != 1 for some in sides) or _SPLIT.findall(sides[0][0]) != _SPLIT.findall(sides[1][0]):
        return []
    return [storage.join(url, some[0]) for some in sides]


def _corpus_in(url: str, languages: tuple[str, str] | None) -> list[str]:
    """The one corpus in an archive or a folder, or the parts of its one table. Any other name stands for itself."""
    if is_pipe(url) or in_archive(url):
        return [url]
    if parts := parts_in(url):
        return parts
    names = sorted(_names_in(url), key=_natural)
    if len(names) < 2:
        return [storage.join(url, *names) if names else url]
    sides = [_prefixes(names, language) for language in languages or ()]
    prefixes = sorted(set.intersection(*sides) if sides else (), key=_natural)
    if not prefixes and languages and sides_in(url, languages):
        return [url]
    found = prefixes or list(filter(_TABLE.search, names)) or list(filter(_PERHAPS_TABLE.search, names))
    # A translation memory may come as a file for each document.
    is_one_memory = found and all(_TMX.search(name) and not _SPLIT.search(name) for name in found)
    if len(found) != 1 and not is_one_memory:
        raise archives.unclear(url, prefixes or names)
    return [storage.join(url, name) for name in found]


def expand_prefixes(prefixes: Sequence[str], languages: tuple[str, str] | None) -> list[str]:
    """Prefixes, and the names of files that hold both sides."""
    found = []
    for prefix in prefixes:
        if languages and text_file(prefix, languages[0]):
            found.append(prefix)
            continue
        shards = (
            _prefixes(_matches(f"{prefix}.{languages[0]}*"), languages[0])
            if languages and glob.has_magic(prefix)
            else ()
        )
        found += sorted(shards, key=_natural) or [one for url in expand([prefix]) for one in _corpus_in(url, languages)]
    return found
