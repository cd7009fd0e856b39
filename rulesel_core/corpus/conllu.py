"""CoNLL-U and the other CoNLL layouts as lines of text, of factors or of trees."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.dependencies import Word, factor_line, project_tree
from rulesel_core.corpus.pairs import TOKEN_LIMIT
from rulesel_core.corpus.spelling import same_word, tokens_of

_ID = re.compile(r"([0-9]{1,9})(?:([-.])([0-9]{1,9}))?")
_DECLARED = re.compile(r"#\s*global\.columns\s*=(.*)")
_NO_HEAD = re.compile(r"_|-1?|[0-9|]+")  # or several, which make no tree
_NUMBER = re.compile("[0-9]{1,9}")


@dataclass(frozen=True)
class ConllLayout:
    """Where a row has what, from 0. Of several columns, the first that is filled counts."""

    name: str
    width: int  # at least
    lemma: tuple[int, ...]
    pos: tuple[int, ...]
    arcs: tuple[tuple[int, int], ...]  # the head and the relation
    form: int = 1
    tabs: bool = True


_CONLLU = ConllLayout("CoNLL-U", 8, (2,), (3, 4), ((6, 7),))
_2009 = ConllLayout("CoNLL-2009", 12, (2, 3), (4, 5), ((8, 10), (9, 11)))
_2008 = ConllLayout("CoNLL-2008", 10, (2,), (3, 4), ((8, 9),))
_CORENLP = ConllLayout("CoreNLP's CoNLL", 7, (2,), (3,), ((5, 6),))


@dataclass
class _Rows:
    words: list[Word] = field(default_factory=list)
    contractions: dict[int, tuple[int, str]] = field(default_factory=dict)  # by first word: the end, and the form


def _declared(names: list[str], url: str) -> ConllLayout:
    if names[:1] != ["ID"] or "FORM" not in names:
        raise UsageError(f"{url} is CoNLL-U Plus that does not begin with ID or has no FORM. Convert it to CoNLL-U.")

    def at(*wanted: str) -> tuple[int, ...]:
        return tuple(names.index(name) for name in wanted if name in names)

    arcs = ((*at("HEAD"), *(at("DEPREL") or at("ID"))),) if "HEAD" in names else ()
    width = 1 + max(at("FORM", "LEMMA", "UPOS", "XPOS", "HEAD", "DEPREL"))
    pos = at("UPOS", "XPOS", "UPOSTAG", "XPOSTAG")
    return ConllLayout("CoNLL-U Plus", width, at("LEMMA"), pos, arcs, names.index("FORM"))  # type: ignore[arg-type]


def _unknown_layout(url: str, width: int) -> UsageError:
    return UsageError(
        f"{url} has one word a line in {width} columns, a CoNLL layout that rulesel does not know. Convert it to "
        "CoNLL-U, or number the words and name the columns in a first line such as "
        "`# global.columns = ID FORM UPOS HEAD DEPREL`."
    )


def find_layout(head: list[bytes], url: str, role: str) -> ConllLayout | None:
    """None for a file that does not have one word a line."""
    lines = [line.decode(errors="replace") for line in head]
    for comment in itertools.takewhile(lambda line: line.startswith("#"), lines):
        if declared := _DECLARED.match(comment):
            return _declared(declared[1].split(), url)
    filled = [line for line in lines if line.strip() and not line.startswith("#")]
    tabs = any("\t" in line for line in filled[:5])
    rows = [[cell.strip() for cell in line.split("\t" if tabs else None)] for line in filled]
    numbered = bool(rows) and all(_ID.fullmatch(row[0]) for row in rows[:5])
    width = min(map(len, rows[:5]), default=0)
    rows = [row for row in rows if len(row) >= width and row[0].isdecimal()]

    def holds_heads(column: int) -> bool:
        values = [row[column] for row in rows] if column < width else []
        return sum(bool(_NUMBER.fullmatch(value)) for value in values) * 2 > len(values) and "0" in values

    def is_blank(column: int) -> bool:
        return sum(bool(_NO_HEAD.fullmatch(row[column])) for row in rows) * 2 > len(rows)

    def holds_lemmas(column: int) -> bool:
        alike = sum(row[1].isalpha() and row[column][:2].lower() == row[1][:2].lower() for row in rows)
        return alike * 2 > len(rows)

    layout = None
    if numbered and width >= 8 and holds_heads(6):
        layout = _CONLLU
    elif numbered and width >= 12 and holds_heads(9):
        layout = _2009
    elif numbered and width >= 10 and holds_heads(8):
        layout = _2009 if width >= 12 and {row[9] for row in rows} <= {"_", "-1"} else _2008
    elif numbered and width >= 12 and is_blank(8) and (is_blank(3) or holds_lemmas(3)):  # tagged, and not parsed
        layout = _2009
    elif numbered and width >= 8 and tabs and is_blank(6):
        layout = _CONLLU
    elif numbered and width == 7 and (holds_heads(5) or (tabs and is_blank(5))):
        layout = _CORENLP
    if layout is not None and len(rows) > 20 and holds_lemmas(layout.pos[0]):
        raise _unknown_layout(url, width)
    if layout is not None:
        return replace(layout, tabs=tabs)
    if _has_a_word_a_line(lines, filled, tabs, role):
        raise _unknown_layout(url, width)
    return None


def _has_a_word_a_line(lines: list[str], filled: list[str], tabs: bool, role: str) -> bool:
    if not tabs or len(filled) < 4 or any(line.lstrip("-.0123456789eE \t").startswith("(") for line in filled[:1]):
        return False
    cells = [line.split("\t") for line in filled]
    if len({len(row) for row in cells}) > 1 or any(" " in cell or "|" in row[0] for row in cells for cell in row[:2]):
        return False
    parted = any(not line.strip() for line in lines[1:-1])
    return parted and (role != "text" or len(cells[0]) > 2)


def _word(fields: list[str], layout: ConllLayout) -> Word:
    form = fields[layout.form].strip(" ").replace(" ", "\u00a0") or "_"
    pos, lemma = (next((fields[at] for at in ats if fields[at] != "_"), None) for ats in (layout.pos, layout.lemma))
    arc = next((arc for arc in layout.arcs if _NUMBER.fullmatch(fields[arc[0]])), None)
    head, relation = (int(fields[arc[0]]) - 1, fields[arc[1]]) if arc else (None, "_")
    return Word(form, "_" if pos is None else pos, form if lemma is None else lemma, head, relation)


def _sentences(lines: Iterable[bytes], url: str, layout: ConllLayout) -> Iterator[_Rows]:
    """A block of comments that names a sentence and has no word is an empty sentence."""
    rows, begun = _Rows(), False
    for number, raw in enumerate(lines, 1):
        line = raw.decode(errors="replace")
        fields = line.split("\t") if layout.tabs else re.split(" +", line.strip(" "))
        if not line.strip():
            if begun:
                yield rows
            rows, begun = _Rows(), False
        elif line.startswith("#"):
            begun |= bool(re.match(r"#\s*(sent_id|text)\b", line))
        elif len(fields) < layout.width or not (identifier := _ID.fullmatch(fields[0].strip())):
            raise UsageError(
                f"{url}, line {number}: not a {layout.name} row of {layout.width} or more fields. Mend the line."
            )
        elif len(rows.words) > TOKEN_LIMIT:
            continue
        elif identifier[2] is None:
            if int(identifier[1]) != len(rows.words) + 1:
                raise UsageError(
                    f"{url}, line {number}: word {fields[0]} follows word {len(rows.words)}. "
                    "Number each sentence's words from 1, and put a blank line between sentences."
                )
            rows.words.append(_word(fields, layout))
            begun = True
        elif identifier[2] == "-" and int(identifier[3]) > len(rows.words):
            rows.contractions[len(rows.words)] = int(identifier[3]), _word(fields, layout).form
    if begun:
        yield rows


def _depth(words: Sequence[Word], position: int | None) -> int:
    depth = 0
    while position is not None and 0 <= position < len(words) and depth <= len(words):
        position, depth = words[position].head, depth + 1
    return depth


def _contracted(rows: _Rows, sentence: bytes) -> list[Word]:
    """Where the sentence has `du` for `de le`, one word stands for both: the first of those nearest to the root."""
    words, tokens = rows.words, tokens_of(sentence)
    kept: list[Word] = []
    places: list[int] = []  # of each word among those kept
    while (start := len(places)) < len(words):
        end, form = rows.contractions.get(start, (0, ""))
        written = tokens[len(kept) : len(kept) + max(end - start, 1)]

        def spells(forms: Sequence[str], written: list[bytes] = written) -> bool:
            return len(written) >= len(forms) and all(
                same_word(form.encode() + b" " + token) for form, token in zip(forms, written, strict=False)
            )

        if start < end <= len(words) and spells([form]) and not spells([word.form for word in words[start:end]]):
            kept.append(replace(words[min(range(start, end), key=lambda at: _depth(words, at))], form=form))
        else:
            kept.append(words[start])
            end = start + 1
        places += [len(kept) - 1] * (end - start)
    moved = {-1: -1, **dict(enumerate(places))}
    return [replace(word, head=None if word.head is None else moved.get(word.head)) for word in kept]


def conll_lines(
    lines: Iterable[bytes], url: str, layout: ConllLayout, role: str, text: Iterable[bytes] = ()
) -> Iterator[bytes]:
    """The tokens are the syntactic words, except where `text` has their contraction."""
    for rows, sentence in zip(
        _sentences(lines, url, layout), itertools.chain(text, itertools.repeat(b"")), strict=False
    ):
        words = _contracted(rows, sentence) if rows.contractions and sentence else rows.words
        if role == "text":
            yield " ".join(word.form for word in words).encode()
        elif role == "factors":
            yield factor_line(words).encode() if any(word.pos != "_" for word in words) else b""
        else:
            yield project_tree(words).encode()
