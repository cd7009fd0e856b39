"""How a corpus's text was prepared, so that new text can be prepared in the same way."""

import itertools
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.errors import Damaged, UsageError
from rulesel_core.base.file_lists import checked_files
from rulesel_core.base.folder_kinds import CORPUS
from rulesel_core.base.progress import Progress, say, warn
from rulesel_core.corpus.formats import Column
from rulesel_core.corpus.lines import each_line
from rulesel_core.corpus.spelling import unescape
from rulesel_core.prepare import casing, signs
from rulesel_core.prepare.cleaning import CleanSplit, drop_held_out, drop_repeats, fingerprint, tokenise_split
from rulesel_core.prepare.folder import CASING, DROPPED, RECORD
from rulesel_core.prepare.job import describe
from rulesel_core.prepare.raw import RawText
from rulesel_core.prepare.settings import Preparation
from rulesel_core.prepare.tokenising import detokeniser, tokenise

_SAMPLE_LINES = 5000
_MOSES_ESCAPES = {"&": "&amp;", "|": "&#124;", "<": "&lt;", ">": "&gt;", "'": "&apos;", '"': "&quot;"}
_ESCAPES = str.maketrans(_MOSES_ESCAPES | {"[": "&#91;", "]": "&#93;"})
_ESCAPE = re.compile("|".join(_ESCAPES.values()))
_CLEANING = ("max_tokens", "max_ratio", "keep_duplicates", "raw")
_NO_CLEANING: dict[str, Any] = {"max_tokens": 1 << 20, "max_ratio": float("inf"), "keep_duplicates": True}


def head_of(column: Column, lines: int = signs.SAMPLE_LINES) -> list[str]:
    return [line.decode(errors="replace") for line in itertools.islice(each_line(column.blocks()), lines)]


@dataclass(frozen=True)
class TextConventions:
    """How one side of the training corpus was written."""

    lowercase: bool = False
    escaped: bool = False  # as Moses' tokeniser leaves it: `l&apos;`
    own_tokeniser: bool = False  # it has subwords or came to `prepare` as tokens, by rules that we do not know
    spacy: str | None = None
    untokenised: bool = False  # punctuation clings to its words, so raw text is what the rules expect
    truecase: bool = False
    capitalised: str = field(default="", repr=False)  # the words that usually have a capital, between spaces
    factors: str = ""  # as in `word|pos|class`, if it has factors of the user's own

    def stored(self) -> dict[str, Any]:
        """Without the fields that version 0.1.0 lacked, unless they are set."""
        later = ("truecase", "capitalised", "factors")
        return {name: value for name, value in asdict(self).items() if value or name not in later}

    def with_factor_order(self, column: Column) -> Column:
        """Factors of the user's own cannot be told by their looks, so new text must have those of the corpus."""
        order = tuple(self.factors.split("|"))
        if self.factors and (column.layout or len(column.factors) != len(order)):
            raise UsageError(
                f"{column.url} has {len(column.factors)} factors for each token, and the corpus had {len(order)}. "
                f"Give {self.factors} for each token."
            )
        return replace(column, factors=order) if self.factors else column

    @cached_property
    def _usual_forms(self) -> dict[str, str]:
        return casing.by_lower_case(self.capitalised.split(" "))

    def truecased(self, tokens: str) -> str:
        return casing.truecased(tokens, self._usual_forms) if self.truecase else tokens

    def _cased(self, tokens: str) -> str:
        return tokens.lower() if self.lowercase else self.truecased(tokens)

    @classmethod
    def seen_in(cls, lines: Sequence[str]) -> "TextConventions":
        sample = "\n".join(lines)
        escaped = any(escape in sample for escape in _MOSES_ESCAPES.values()) and not {"'", '"'} & set(sample)
        return cls(sample.islower(), escaped, signs.are_subwords(lines), untokenised=signs.looks_raw(lines))

    def looks_raw(self, lines: Sequence[str]) -> bool:
        """Whether the lines show what the training corpus lacks: words that are not set apart, or capitals."""
        filled = [line for line in lines if line.strip()]
        capitals = 2 * sum(line != self._cased(line) for line in filled) > len(filled)
        return not self.untokenised and (capitals or signs.looks_raw(filled))

    def tokeniser_for(self, lines: Sequence[str], language: str) -> Callable[[str], str]:
        """For text that begins with `lines`, which may lack nothing but the right letter case."""
        return str if signs.sign_of_tokens(lines) else lambda line: " ".join(tokenise(line, language))

    def spelled(self, tokens: str) -> str:
        tokens = self._cased(tokens)
        return _ESCAPE.sub(lambda found: unescape(found[0]), tokens).translate(_ESCAPES) if self.escaped else tokens

    def detokenise(self, translation: str, language: str) -> str:
        return detokeniser(language)((unescape(translation) if self.escaped else translation).split())

    def recased(self, translation: str, source: str, is_known: Callable[[str], bool]) -> str:
        """`source` has the tokens in their own case. A word that is not known was copied, and gets that case back."""
        tokens, originals = translation.split(" "), source.split(" ")
        if self.lowercase or self.truecase:
            copied = casing.by_lower_case(word for word in originals if word != word.lower())
            usual = self._usual_forms if self.lowercase else {}
            tokens = [copied[one] if one in copied and not is_known(one) else usual.get(one, one) for one in tokens]
        return " ".join(casing.with_capitals_of(originals, tokens))

    def announce(self, name: str, asked: bool) -> None:
        steps = ["tokenised", *["lowercased"] * self.lowercase, *["truecased"] * self.truecase]
        steps += ["escaped"] * self.escaped
        if not asked:
            say(
                f"{name} looks like raw text, so it is {' and '.join(steps)} first, as the training corpus was. "
                "Add --prepared to take it as it is."
            )
        if self.own_tokeniser:
            warn(f"another tool tokenised the training corpus. For the best result, use it here too: {name}.")


@dataclass(frozen=True)
class TextRecord:
    """Both sides' conventions, and which pairs `prepare` dropped if the corpus is its work."""

    source: TextConventions = TextConventions()
    target: TextConventions = TextConventions()
    cleaning: dict[str, Any] = field(default_factory=dict)  # fields of `Preparation`
    held_out: str = ""  # in hex, the fingerprints of the training pairs that were dropped for being in dev or test

    @classmethod
    def of_corpus(cls, source: Column, target: Column) -> "TextRecord":
        """From the first lines of the corpus, and from the record that `prepare` left beside it."""
        sides = [TextConventions.seen_in(head_of(column, _SAMPLE_LINES)) for column in (source, target)]
        folder, _, name = storage.absolute(source.url).rpartition("/")
        try:
            record = json.loads(storage.read_bytes(storage.join(folder, RECORD)))
            settings, own = record["settings"], record.get("kept_tokens", ())
            if not any(name.startswith(written) for written in record["files"]):
                return cls(sides[0], sides[1])
            languages = settings["languages"]
            if name.split(".")[1:2] == languages[1:]:  # the corpus is read in the other direction
                languages, settings = languages[::-1], {**settings, "spacy": None}
            truecase, capitalised = bool(settings.get("truecase")), _capitalised(folder, record)
            if not truecase:
                capitalised.pop(languages[0], None)  # only translations are recased
            known = [
                replace(
                    side,
                    lowercase=not truecase and (side.lowercase or bool(settings["lowercase"])),
                    truecase=truecase,
                    capitalised=" ".join(capitalised.get(language, ())),
                    own_tokeniser=side.own_tokeniser or bool(settings["tokenised"]) or language in own,
                )
                for side, language in zip(sides, languages, strict=True)
            ]
            cleaning = {key: settings[key] for key in _CLEANING if key in settings}
            cleaning["max_ratio"] = min(cleaning["max_ratio"], 1e9)  # JSON has no infinity
            cleaning["lowercase"] = bool(settings["lowercase"])
            held_out = _held_out(folder, record, languages != record["settings"]["languages"])
            return cls(replace(known[0], spacy=settings["spacy"]), known[1], cleaning, held_out)
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return cls(sides[0], sides[1])

    def with_factors(self, order: Sequence[str]) -> "TextRecord":
        """spaCy cannot give a user's own factors, so raw text then gets none."""
        return replace(self, source=replace(self.source, factors="|".join(order), spacy=None)) if order else self

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "TextRecord":
        sides: dict[str, Any] = {side: TextConventions(**stored[side]) for side in ("source", "target")}
        return cls(**{**stored, **sides})

    def stored(self) -> dict[str, Any]:
        return asdict(self) | {"source": self.source.stored(), "target": self.target.stored()}

    def raw_sides(self, text: RawText, raw: bool | None) -> tuple[bool, bool]:
        """Which sides must be prepared: as `raw` says, or else as they look. Annotated sides are tokenised."""

        def is_raw(side: str, conventions: TextConventions) -> bool:
            if raw is False or any(name.startswith(side) for name in text.annotations):
                return False
            return raw or conventions.looks_raw(head_of(text.columns[side]))

        return is_raw("source", self.source), is_raw("target", self.target)

    def clean(self, texts: Sequence[RawText], work: str, workers: int, training: bool) -> CleanSplit:
        """The pairs tokenised and judged as `prepare` did it. The folder `work` holds them."""
        settings = Preparation(texts[0].languages, **(self.cleaning or _NO_CLEANING))
        with Progress(f"Tokenising {texts[0].urls[0]}", unit="pairs") as progress:
            split = tokenise_split(texts, settings, work, workers, progress)
        if training and not settings.keep_duplicates:
            drop_held_out(split, np.frombuffer(bytes.fromhex(self.held_out), np.uint64))
            drop_repeats({"train": split})
        if split.dropped:
            say(f"Of {texts[0].name}, {split.size:,} pairs are kept; dropped {describe(split.dropped)}.")
        return split


def _capitalised(folder: str, record: Mapping[str, Any]) -> dict[str, list[str]]:
    if CASING not in record["files"]:
        return {}
    try:
        return dict(json.loads(storage.read_bytes(checked_files(folder, CORPUS).checked(CASING))))
    except FileNotFoundError:
        raise Damaged(storage.join(folder, CASING), "it is missing", CORPUS.remedy) from None


def _held_out(folder: str, record: Mapping[str, Any], swapped: bool) -> str:
    def dropped() -> Iterator[dict[str, str]]:
        with storage.open_binary(storage.join(folder, DROPPED)) as lines:
            yield from (json.loads(line) for line in lines if b'"reason": "also_held_out"' in line)

    if not record["splits"]["train"]["dropped"].get("also_held_out") or not storage.exists(
        storage.join(folder, DROPPED)
    ):
        return ""
    sides = ("target", "source") if swapped else ("source", "target")
    pairs = {fingerprint(pair[sides[0]], pair[sides[1]], record["settings"]["lowercase"]) for pair in dropped()}
    return b"".join(sorted(pairs)).hex()
