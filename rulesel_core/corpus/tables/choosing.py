"""The one rule that says which columns of a table hold the source, the target and the links."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.languages import base_language, is_variety, language_named, side_named, words_of
from rulesel_core.corpus.link_formats import LINK, are_links
from rulesel_core.corpus.swapped_sides import look_swapped

_PLAIN_SIDES = {"source", "src", "target", "tgt", "trg"}
_SIDE_WORDS = (
    {"source", "src", "input", "inputs", "original", "quelle", "origen", "fuente"},
    {"target", "tgt", "trg", "output", "targets", "translation", "translated", "reference", "ref"}
    | {"cible", "traduction", "ziel", "ubersetzung", "destino", "traduccion"},
)
_TEXT_WORDS = {"text", "texte", "texto", "txt", "sentence", "sentences", "sent", "segment", "seg", "string", "phrase"}
_TEXT_WORDS |= {"content", "utterance", "line", "value", "version", "satz", "frase"}
_LANGUAGE_WORDS = {"lang", "language", "lng", "locale", "langue", "lp"}
_NO_TEXT_WORDS = {"id", "ids", "no", "nr", "num", "index", "idx", "key", "speaker", "author", "url", "file", "path"}
_NO_TEXT_WORDS |= {"score", "len", "length", "count", "audio", "date", "domain", "non", "note", "comment"}
_USUAL_WORDS = _TEXT_WORDS.union(*_SIDE_WORDS)
_HEADING_WORDS = _USUAL_WORDS | _LANGUAGE_WORDS | _NO_TEXT_WORDS | {"col", "column", "l", "side"}
_NO_TEXT = re.compile(r"[-+.,:/\d\s]+|\w+://\S+|(?=\D*\d)[\w.:/#-]+", re.ASCII)


class Unclear(UsageError):
    """The table does not tell which columns to read."""


@dataclass(frozen=True)
class Choice:
    """Columns, counted from 0."""

    sides: tuple[int, int]
    links: int | None = None
    languages: tuple[int | None, int | None] = (None, None)  # those that name each side's language in every row
    links_reversed: bool = False


@dataclass(frozen=True)
class Sample:
    """The first rows of a table."""

    url: str
    names: Sequence[str] | None  # None without a header
    rows: Sequence[Sequence[str]]
    width: int

    def values(self, column: int) -> list[str]:
        return [row[column] for row in self.rows if column < len(row) and row[column].strip()]

    def is_text(self, column: int) -> bool:
        values = self.values(column)
        return sum(bool(_NO_TEXT.fullmatch(value[:200])) for value in values) <= 0.9 * len(values)

    def _repeats(self, column: int) -> bool:
        values = self.values(column)
        return 3 * len(set(values)) <= len(values) and is_short(values)

    @functools.cached_property
    def _has_two_texts(self) -> bool:
        return sum(self.is_text(column) and not self._repeats(column) for column in range(self.width)) > 1

    def is_label(self, column: int) -> bool:
        """A few short values that repeat, beside two columns of text: a `source` that names a web site, say."""
        return bool(self.values(column)) and self._repeats(column) and self._has_two_texts

    def names_languages(self, column: int, languages: tuple[str, str]) -> bool:
        values = set(self.values(column))
        if not values or len(values) > 100 or any(len(value) > 25 for value in values):
            return False
        return all(language_named(words_of(value)[:1], languages) for value in values) and any(
            side_named(value, languages) is not None for value in values
        )

    def has_other_directions(self, column: int, languages: tuple[str, str]) -> bool:
        """Whether it has values such as `en-fr` or `de-en`, and `languages` are French and English."""
        for words in map(words_of, {value for value in self.values(column) if len(value) <= 25 and " " not in value}):
            if 1 < len(words) <= 4 and language_named(words[:1], languages):
                first, *others = (side_named(word, languages) for word in words)
                if first != 0 and set(others) - {first, None} and all(len(word) <= 4 for word in words):
                    return True
        return False

    def length(self, column: int) -> int:
        return sum(map(len, self.values(column)))

    def label(self, column: int) -> str:
        return f"{column + 1} ({self.names[column]})" if self.names and self.names[column] else str(column + 1)

    def unclear(self, problem: str, likely: Sequence[int] = ()) -> Unclear:
        def shown(column: int) -> str:
            value = " ".join(next(iter(self.values(column)), "").split())
            return f"\n  {self.label(column)}: {value[:60]}{'...' * (len(value) > 60)}"

        texts = [column + 1 for column in likely or filter(self.is_text, range(self.width))]
        example = ",".join(map(str, texts[:2] if len(texts) > 1 else (1, 2)))
        return Unclear(
            f"{self.url} {problem}. Say which hold the source and the target, by number or name, as in --columns "
            f"{example}; a third may hold word links. The columns are:"
            + "".join(map(shown, range(min(self.width, 30))))
            + "\n  ..." * (self.width > 30)
        )


def check_columns(names: Sequence[str]) -> None:
    if len(names) not in (2, 3) or len(set(names)) < len(names) or not all(name.strip(" 0") for name in names):
        raise UsageError(
            f"--columns is {','.join(names)}. Give the source, the target and perhaps the links, "
            "each by its name or its number from 1, as in 2,3."
        )


def _beside_language(words: tuple[str, ...], language: str, languages: tuple[str, str]) -> tuple[str, ...] | None:
    """The other words of a heading that names `language`."""
    own = words_of(language)
    for start in range(len(words)):
        if words[start : start + len(own)] == own:
            return words[:start] + words[start + len(own) :]
    if base_language(languages[0]) != base_language(languages[1]):
        for size in (3, 2, 1):
            for start in range(len(words) - size + 1):
                if _language_in(words[start : start + size], languages) == base_language(language):
                    return words[:start] + words[start + size :]
    return None


def _language_in(words: tuple[str, ...], languages: tuple[str, str]) -> str | None:
    """A name may be inflected, as in `version anglaise` or `englischer Text`."""
    stems = [(words[0][:-cut],) for cut in (1, 2) if len(words) == 1 and len(words[0]) - cut > 5]
    return next(filter(None, (language_named(some, languages) for some in (words, *stems))), None)


def _heading_words(name: str, languages: tuple[str, str]) -> tuple[str, ...]:
    """In `Phrase en français`, `en` is no code."""
    words = words_of(name)[:12]
    spelled_out = (at for at in range(1, len(words)) if len(words[at]) > 3 and language_named(words[at:], languages))
    at = next(spelled_out, 0) if " " in name else 0
    return words[: at - 1] + words[at:] if at and words[at - 1] in ("en", "in", "auf", "em") else words


def _rank(name: str, side: int, languages: tuple[str, str]) -> int | None:
    """How well a heading names a side: 0 its very code, 1 its language, 2 as `source` does, 3 with unknown words."""
    words, last = _heading_words(name, languages), words_of(name.rstrip(".").rpartition(".")[2])
    if last == words_of(languages[side]) and not _NO_TEXT_WORDS & set(words[: -len(last)]):
        return 0
    rest = _beside_language(words, languages[side], languages)
    if rest is not None:
        if words[0] == words[-1] and len(words) == 2:  # `id_ID`
            return 1
        if (_NO_TEXT_WORDS | _LANGUAGE_WORDS) & set(rest):
            return None
        leads = words[len(words) - len(rest) :] == rest  # a region follows its language
        if leads and name.endswith(")") and words_of(name.partition("(")[2]) == rest:  # `English (United States)`
            return 1
        return 1 if all(word in _USUAL_WORDS or (leads and is_variety(word)) for word in rest) else 3
    rest = tuple(word for word in last if word not in _TEXT_WORDS) or words[-2:-1]
    return 2 if len(rest) == 1 and rest[0] in _SIDE_WORDS[side] else None


def _is_heading(name: str, languages: tuple[str, str]) -> bool:
    words = words_of(name)
    return (
        "_" in name or all(word in _HEADING_WORDS or len(word) == 1 for word in words) or _is_language(name, languages)
    )


def _is_language(name: str, languages: tuple[str, str]) -> bool:
    words = tuple(word for word in words_of(name.rpartition(".")[2]) if word not in _HEADING_WORDS)
    if not words or "non" in words_of(name):
        return False
    return bool(
        language_named(words, languages) or all(map(is_variety, words[1:])) and language_named(words[:1], languages)
    )


def is_short(cells: Sequence[str]) -> bool:
    return all(len(cell) <= 40 and len(cell.split()) <= 4 and not re.search(r"[.!?…。]$", cell) for cell in cells)


def _could_be_heading(cell: str) -> bool:
    """`Eng.` and `The French text as it was sent` could."""
    is_abbreviated = re.fullmatch(r"[^\W\d]{2,4}\.", cell)
    return bool(is_short([cell]) or is_abbreviated or (len(cell) <= 60 and _TEXT_WORDS & set(words_of(cell))))


def could_be_header(cells: Sequence[str], languages: tuple[str, str]) -> bool:
    """Whether a first row that does not name both sides is likelier a header than a pair."""
    filled = [cell for cell in cells if cell]
    if not is_short(filled) or not all(map(words_of, filled)) or any(map(LINK.match, filled)):
        return False
    named = any(side_named(cell, languages) is not None for cell in filled)
    return named or (all(_is_heading(cell, languages) for cell in filled) and max(map(len, filled)) > 1)


def _candidates(sample: Sample, languages: tuple[str, str]) -> list[list[tuple[int, int]]]:
    """For each side, the columns that fit it best, with their rank."""
    names = sample.names or ()
    exact = [[n for n, name in enumerate(names) if words_of(name) == words_of(language)] for language in languages]
    if all(len(found) == 1 and sample.is_text(found[0]) and not sample.is_label(found[0]) for found in exact):
        return [[(0, found[0])] for found in exact]
    ranked: list[list[tuple[int, int]]] = [[], []]
    for column, name in enumerate(names):
        ranks = [_rank(name, side, languages) for side in (0, 1)]
        side = int(ranks[0] is None or (ranks[1] is not None and ranks[1] < ranks[0]))
        rank, other = ranks[side], ranks[1 - side]
        if rank is None or (other is not None and 2 not in (rank, other) and rank > 0):  # as in `fr-en`
            continue
        if sample.is_text(column) or (rank == 0 and name.lower() not in _NO_TEXT_WORDS):
            ranked[side] += [] if sample.is_label(column) else [(rank, column)]
    nested = [[one for one in some if names[one[1]].startswith("translation.")] for some in ranked]
    best = [[one for one in some if one[0] == min(some)[0]] for some in (nested if all(nested) else ranked)]
    return [_preferred(some, names, side, languages) for side, some in enumerate(best)]


def _preferred(
    equals: list[tuple[int, int]], names: Sequence[str], side: int, languages: tuple[str, str]
) -> list[tuple[int, int]]:
    """`source` goes before `input`, and of several regions, such as `fr-FR` and `fr-CA`, the first is taken."""
    paths = [names[column].rpartition(".") for _, column in equals]
    regions = {words_of(last) for _, _, last in paths if side_named(last, languages) == side}
    if len(regions) == len(equals) and len({path for path, _, _ in paths}) == 1 and all(len(r) > 1 for r in regions):
        return equals[:1]
    return [one for one in equals if one[0] == 2 and _is_plain_side(names[one[1]])] or equals


def _is_plain_side(name: str) -> bool:
    return not _PLAIN_SIDES.isdisjoint(words_of(name))


def names_both_sides(sample: Sample, languages: tuple[str, str], given: Sequence[str] | None) -> bool:
    """Whether the names are a header for sure, even below a title."""
    names = sample.names or ()
    if given and not all(map(str.isdecimal, given)):
        return all(one.isdecimal() or _named(one, names) for one in given)
    short = [name if _could_be_heading(name) else "" for name in names]
    if sum(map(bool, short)) < 2:
        return False
    best = _candidates(replace(sample, names=short), languages)
    if not all(some and not sample.names_languages(some[0][1], languages) for some in best):
        return False
    # `French title` and `English title` are headings; `Parlez français` and `Speak English` are a pair.
    headings = [names[some[0][1]] for some in best]
    if all(some[0][0] == 2 for some in best) and not is_short(headings):
        return False
    rests = [
        _beside_language(_heading_words(name, languages), one, languages)
        for name, one in zip(headings, languages, strict=True)
    ]
    sure = [some[0][0] < 3 or " " not in names[some[0][1]] for some in best]
    spelled_out = all(any(len(word) > 3 and _language_in((word,), languages) for word in words_of(h)) for h in headings)
    name_text = all(_TEXT_WORDS.intersection(rest or ()) for rest in rests)
    return all(sure) or (rests[0] == rests[1] and is_short(headings)) or (spelled_out and name_text)


def _named(given: str, names: Sequence[str]) -> list[int]:
    for same in (str.__eq__, lambda name, one: f".{name}".casefold().endswith(f".{one}".casefold())):
        if found := [column for column, name in enumerate(names) if same(name, given)]:
            return found
    return []


def _given_columns(sample: Sample, given: Sequence[str]) -> list[int]:
    columns = []
    for one in map(str.strip, given):
        found = [int(one) - 1] if one.isdecimal() else _named(one, sample.names or ())
        if len(found) != 1 or found[0] >= sample.width or found[0] in columns:
            raise sample.unclear(
                f"has {sample.width} columns, and --columns names {one}, which is not just one of them"
            )
        columns += found
    return columns


def _stem(name: str) -> tuple[str, ...]:
    """What `src_lang` and `sourceString`, or `lang1` and `sentence1`, have in common."""
    words = (word for word in words_of(name) if word not in _TEXT_WORDS | _LANGUAGE_WORDS | {"code"})
    return tuple(next((str(n) + "side" for n in (0, 1) if word in _SIDE_WORDS[n]), word) for word in words)


def _by_names(sample: Sample, languages: tuple[str, str], texts: list[int]) -> Choice:
    names = sample.names or ()
    best = _candidates(sample, languages)
    if all(len(some) == 1 and some[0][0] < 2 for some in best):
        return Choice((best[0][0][1], best[1][0][1]))
    tags = [column for column, name in enumerate(names) if _LANGUAGE_WORDS & set(words_of(name))]
    texts = [column for column in texts if column not in tags and not _NO_TEXT_WORDS & set(words_of(names[column]))]
    texts = [column for column in texts if not sample.is_label(column)]
    partners = {tag: [text for text in texts if _stem(names[text]) == _stem(names[tag])] for tag in tags}
    tagged = {found[0]: tag for tag, found in partners.items() if len(found) == 1 and _stem(names[tag])}
    if len(tagged) == 2:
        (source, source_tag), (target, target_tag) = sorted(tagged.items(), key=lambda one: _stem(names[one[0]]))
        return Choice((source, target), languages=(source_tag, target_tag))
    for side in (0, 1):
        if len(best[side]) > 1:
            raise sample.unclear(f"has several columns that could hold {languages[side]}")
        # With one side named, the only other text is the other side, unless it is said to be something else.
        if not best[side] and len(best[1 - side]) == 1 and best[1 - side][0][0] < 2:
            left = [column for column in texts if column != best[1 - side][0][1]]
            left += [n for n, name in enumerate(names) if words_of(name)[:1] == ("non",) and sample.values(n)]
            if (
                len(left) == 1
                and _is_heading(names[left[0]], languages)
                and not _is_language(names[left[0]], languages)
            ):
                best[side] = [(2, left[0])]
    if not all(best):
        raise sample.unclear(f"has no columns that name both {' and '.join(languages)}")
    sides = best[0][0][1], best[1][0][1]
    for (rank, column), *_ in best:
        sure = rank < 2 or (rank == 2 and best[0][0][0] == best[1][0][0])
        if not sure and any(sample.length(other) > sample.length(column) for other in texts if other not in sides):
            raise sample.unclear(f"has longer text than that of its column {names[column]}")
    unnamed = [side for side in (0, 1) if best[side][0][0] == 2]
    if len(tags) == 1 and len(unnamed) == 1 and sample.names_languages(tags[0], languages):
        tagged = {sides[unnamed[0]]: tags[0]}
    elif not tagged and unnamed:
        for column, name in enumerate(names):
            varies = column in tags and len({side_named(value, languages) for value in sample.values(column)}) > 1
            if (varies and "orig" not in name.lower()) or (
                column not in sides and sample.has_other_directions(column, languages)
            ):
                raise sample.unclear(f"has other languages or directions, to judge by its column {name}")
    return Choice(sides, languages=(tagged.get(sides[0]), tagged.get(sides[1])))


def _by_position(sample: Sample, languages: tuple[str, str], others: list[int]) -> Choice:
    if len(others) == 2:
        if sample.is_text(others[0]) != sample.is_text(others[1]):
            raise sample.unclear("has a column of numbers or identifiers, and only one of text")
        return Choice((others[0], others[1]))
    tags = [column for column in others if sample.names_languages(column, languages)]
    texts = [column for column in others if column not in tags and sample.is_text(column)]
    if len(tags) == len(texts) == 2:
        return Choice((texts[0], texts[1]), languages=(tags[0], tags[1]))
    raise sample.unclear(f"has {sample.width} columns and no header that names {' and '.join(languages)}")


def _links_reversed(sample: Sample, choice: Choice) -> bool:
    """Whether links fit better with the target first. If they do not tell, they follow the order of the columns."""
    votes = 0
    for row in sample.rows:
        if choice.links is not None and len(row) > max(choice.links, *choice.sides):
            links = [(int(link[1]), int(link[3])) for link in LINK.finditer(row[choice.links])]
            source, target = (len(row[column].split()) for column in choice.sides)
            votes += any(s >= source or t >= target for s, t in links) - any(
                t >= source or s >= target for s, t in links
            )
    by_role = sample.names and _is_plain_side(sample.names[choice.sides[0]])
    backwards = choice.sides[0] > choice.sides[1] and not by_role
    # Links that go against the order of the columns are left for the reader to refuse, with its advice.
    return bool(backwards and votes >= 0)


def choose(sample: Sample, languages: tuple[str, str], given: Sequence[str] | None) -> Choice:
    names = sample.names or [""] * sample.width
    links = [
        column
        for column, name in enumerate(names)
        if are_links(sample.values(column), named=bool(re.search("align|link", name, re.IGNORECASE)))
    ]
    others = [column for column in range(sample.width) if column not in links and sample.values(column)]
    if given:
        source, target, *third = _given_columns(sample, given)
        choice, links = Choice((source, target)), third or [n for n in links if n not in (source, target)]
    elif sample.names:
        choice = _by_names(sample, languages, list(filter(sample.is_text, others)))
    else:
        choice = _by_position(sample, languages, others if sample.width > 2 else list(range(sample.width)))
    if not given and choice.languages == (None, None):
        by_language = any(_rank(names[column], side, languages) in (0, 1) for side, column in enumerate(choice.sides))
        if not by_language and look_swapped(sample.values(choice.sides[0]), sample.values(choice.sides[1]), languages):
            raise sample.unclear(f"seems to hold {languages[1]} where {languages[0]} is expected", choice.sides[::-1])
    if len(links := [column for column in links if column not in choice.sides]) > 1:
        raise sample.unclear("has several columns of word links")
    choice = replace(choice, links=links[0] if links else None)
    return replace(choice, links_reversed=bool(links) and _links_reversed(sample, choice))
