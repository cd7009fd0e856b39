"""Every feature template, declared once. Generation, training, export and scoring all read this table."""

import functools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from rulesel_core.corpus.pairs import annotated_factors
from rulesel_core.rules.grammar import HOLE_LIMIT

Group = Literal["shape", "lexical", "syntactic", "holes", "statistics", "hole_translations", "cui"]
Annotation = Literal["factors", "trees", "labels"]  # the last is a string-to-tree grammar's
Extra = Literal["hole_translations", "matches"]
"""What `generate` stores only on request. A dataset lists these among its annotations."""

Reading = Literal[
    "word",
    "pos",
    "lemma",
    "width",
    "match",
    "constituent",
    "parent",
    "lowest_parent",
    "crossing",
    "function_word",
    "target_word",
    "target_width",
]
Derivation = Literal["format", "function_word"]
Level = Literal["source", "context", "target", "statistic"]
"""`source` and `context` make the paper's fixed set S, `target` its label-dependent set T (section 2.2).

A `statistic` depends on both the candidate and the example, and is not crossed.
"""

EXTRAS: tuple[Extra, ...] = get_args(Extra)
FUNCTION_WORDS = 128
"""So many of a language's most frequent words count as function words (Cui et al. 2010, section 4.1)."""


@dataclass(frozen=True)
class Probe:
    """Where in the source sentence a context template looks, and what it reads there or in that span's translation."""

    reading: Reading
    hole: int = 0  # 0 is the rule's whole span
    edge: Literal["first", "last"] = "first"
    offset: int = 0  # words to the right of that edge
    factor: str | None = None  # one of the user's own, which is read as a lemma is

    @property
    def is_number(self) -> bool:
        return self.reading in ("width", "target_width")


@dataclass(frozen=True)
class SymbolPosition:
    """One symbol of a side: the one next to a hole or, for hole 0, the side's own outermost."""

    hole: int
    side: Literal["left", "right"]


@dataclass(frozen=True)
class Window:
    """What a template of the system `words` reads. Offsets count tokens from the word, or else content words."""

    layer: Literal["word", "ending", "stem", "content"]
    offsets: tuple[int, ...]


@dataclass(frozen=True)
class Template:
    name: str
    group: Group
    level: Level
    probe: Probe | None = None  # a context template is stored in the example column of its name
    column: str | None = None  # a source or target template reads this column of the row or the candidate
    each_symbol: bool = False  # one feature for each symbol of the column's value
    position: SymbolPosition | None = None  # or a feature for this symbol alone
    needs: Annotation | None = None
    extra: Extra | None = None
    derive: Derivation | None = None  # or one feature that `derived.py` computes from the whole side
    window: Window | None = None

    @property
    def hole(self) -> int:
        """The hole that a rule must have for this template to apply, or 0."""
        place = self.probe or self.position
        return place.hole if place else 0


_NEEDS: dict[Reading, Annotation] = {
    "pos": "factors",
    "lemma": "factors",
    "match": "trees",
    "constituent": "trees",
    "parent": "trees",
    "lowest_parent": "trees",
    "crossing": "trees",
}
_EXTRAS: dict[Group, Extra] = {"hole_translations": "hole_translations", "cui": "matches"}


def _context(name: str, group: Group, probe: Probe) -> Template:
    return Template(name, group, "context", probe=probe, needs=_NEEDS.get(probe.reading), extra=_EXTRAS.get(group))


def _factored_form(name: str, edge: Literal["first", "last"], offset: int) -> list[Template]:
    return [
        _context(name, "lexical", Probe("word", 0, edge, offset)),
        _context(f"{name}_pos", "lexical", Probe("pos", 0, edge, offset)),
        _context(f"{name}_lemma", "lexical", Probe("lemma", 0, edge, offset)),
    ]


def _hole(hole: int) -> list[Template]:
    return [
        _context(f"hole{hole}_length", "holes", Probe("width", hole)),
        _context(f"hole{hole}_first", "holes", Probe("word", hole, "first")),
        _context(f"hole{hole}_last", "holes", Probe("word", hole, "last")),
        _context(f"hole{hole}_first_pos", "holes", Probe("pos", hole, "first")),
        _context(f"hole{hole}_last_pos", "holes", Probe("pos", hole, "last")),
        _context(f"hole{hole}_constituent", "holes", Probe("constituent", hole)),
        Template(
            f"target_before_hole{hole}", "holes", "target", column="target", position=SymbolPosition(hole, "left")
        ),
        Template(
            f"target_after_hole{hole}", "holes", "target", column="target", position=SymbolPosition(hole, "right")
        ),
    ]


def _hole_translation(hole: int) -> list[Template]:
    return [
        _context(f"hole{hole}_target_first", "hole_translations", Probe("target_word", hole, "first")),
        _context(f"hole{hole}_target_last", "hole_translations", Probe("target_word", hole, "last")),
        _context(f"hole{hole}_target_length", "hole_translations", Probe("target_width", hole)),
    ]


def _of_whole_side(side: Literal["source", "target"]) -> list[Template]:
    return [
        Template(f"{side}_{derive}", "cui", side, column=side, extra="matches", derive=derive)
        for derive in get_args(Derivation)
    ]


_HOLES = range(1, HOLE_LIMIT + 1)

TEMPLATES: tuple[Template, ...] = (
    # Figure 2: rule shape
    Template("source_side", "shape", "source", column="source"),
    Template("source_word", "shape", "source", column="source", each_symbol=True),
    Template("target_side", "shape", "target", column="target"),
    Template("target_word", "shape", "target", column="target", each_symbol=True),
    Template("aligned_terminals", "shape", "target", column="aligned_terminals"),
    Template("aligned_holes", "shape", "target", column="aligned_holes"),
    Template("most_frequent", "shape", "target", column="most_frequent"),
    # Figure 3: lexical context
    *_factored_form("left1", "first", -1),
    *_factored_form("left2", "first", -2),
    *_factored_form("right1", "last", 1),
    *_factored_form("right2", "last", 2),
    # Figure 4: syntactic context
    _context("constituent_match", "syntactic", Probe("match")),
    _context("constituent", "syntactic", Probe("constituent")),
    _context("constituent_parent", "syntactic", Probe("parent")),
    _context("lowest_parent", "syntactic", Probe("lowest_parent")),
    _context("span_width", "syntactic", Probe("width")),
    # Beyond the paper
    Template("target_first", "holes", "target", column="target", position=SymbolPosition(0, "left")),
    Template("target_last", "holes", "target", column="target", position=SymbolPosition(0, "right")),
    *(template for hole in _HOLES for template in _hole(hole)),
    Template("leave_one_out_count", "statistics", "statistic"),
    Template("leave_one_out_probability", "statistics", "statistic"),
    # He et al. (2008), Table 1: the target side
    *(template for hole in _HOLES for template in _hole_translation(hole)),
    # Cui et al. (2010), section 3.2
    *_of_whole_side("source"),
    *_of_whole_side("target"),
    _context("span_crossing", "cui", Probe("crossing")),
    *(_context(f"hole{hole}_function_word", "cui", Probe("function_word", hole)) for hole in _HOLES),
    # Braune et al. (2015): the labels of a string-to-tree rule
    Template("hole_labels", "shape", "source", column="hole_labels", needs="labels"),
    Template("target_label", "shape", "target", column="label", needs="labels"),
    Template("labelled_target_side", "shape", "target", column="labelled_target", needs="labels"),
)

CUI_SOURCE_TEMPLATES = (
    "source_format",
    "source_function_word",
    "span_crossing",
    *(f"hole{hole}_{name}" for hole in _HOLES for name in ("function_word", "first_pos", "last_pos", "length")),
)
"""The source context of both context-based models. The table of matches stores no other columns."""

CUI_TARGET_TEMPLATES = ("target_format", "target_function_word")


def _windows(layer: Any, *windows: int | tuple[int, ...]) -> Iterator[Template]:
    """Named as in `word_l2_l1`: the second and the first word to the left, together."""
    for offsets in (window if isinstance(window, tuple) else (window,) for window in windows):
        name = "_".join([layer, *(f"{'lr'[offset > 0]}{abs(offset)}" for offset in offsets)])
        yield Template(name, "lexical", "context", window=Window(layer, offsets))


WORD_TEMPLATES = (
    *_windows("word", -3, -2, -1, 1, 2, 3, (-2, -1), (1, 2), (-1, 1)),
    *_windows("ending", -1, 1),
    *_windows("stem", -1, 1),
    *_windows("content", -2, -1, 1, 2),
)
"""The context of the system `words`. No dataset stores them: `words/context.py` reads them from the sentences."""


_BY_NAME = {template.name: template for template in (*TEMPLATES, *WORD_TEMPLATES)}
_OF_OWN_FACTOR = re.compile(r"(?:(?:left|right)\d|hole\d_(?:first|last))_([a-z][a-z0-9]*)")


@functools.cache
def own_templates(factor: str) -> dict[str, Template]:
    """A user's own factor is read wherever the POS tag is. By the name of that template."""
    return {
        one.name: replace(
            one, name=one.name.removesuffix("pos") + factor, probe=replace(one.probe, reading="lemma", factor=factor)
        )
        for one in TEMPLATES
        if one.probe and one.probe.reading == "pos"
    }


@functools.cache
def find_template(name: str) -> Template | None:
    if name in _BY_NAME or not (own := _OF_OWN_FACTOR.fullmatch(name)):
        return _BY_NAME.get(name)
    return next((one for one in own_templates(own[1]).values() if one.name == name), None)


def template_named(name: str) -> Template:
    if (template := find_template(name)) is None:
        raise KeyError(name)
    return template


def offered_templates(annotations: Collection[str], max_holes: int) -> tuple[Template, ...]:
    """The templates that a dataset with these annotations and extras fills."""
    own = [template for factor in annotated_factors(annotations) for template in own_templates(factor).values()]
    return tuple(
        template
        for template in (*TEMPLATES, *own)
        if {template.needs, template.extra} <= {None, *annotations} and template.hole <= max_holes
    )
