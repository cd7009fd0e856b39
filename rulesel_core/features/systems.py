"""A system is a declaration: a choice of templates, of what is crossed and shared, and of which negatives are shown."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.pairs import annotated_factors
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.matches import function_words
from rulesel_core.dataset.sentences import require_sentences
from rulesel_core.dataset.templates import (
    CUI_SOURCE_TEMPLATES,
    CUI_TARGET_TEMPLATES,
    TEMPLATES,
    WORD_TEMPLATES,
    Group,
    Template,
    find_template,
    offered_templates,
    own_templates,
    template_named,
)
from rulesel_core.features.choosing import CHOICE, chosen_templates
from rulesel_core.rules.grammar import HOLE_LIMIT

Namespace = Literal["s", "t", "u"]
"""The fixed set S, the label-dependent set T, and label-dependent features that are not crossed."""


@dataclass(frozen=True)
class System:
    name: str
    templates: tuple[str, ...]
    uncrossed: tuple[str, ...] = ()  # target templates that stay out of S x T, as every statistic does
    needs: tuple[str, ...] = ()  # templates that need any other annotation are left out where it is absent
    packed: bool = False  # hash features that are read together into one cache line, rather than as VW hashes names
    local: bool = False  # each source side has weights of its own
    binary: bool = False  # each candidate is judged alone, by the sigmoid of its score
    pruned: bool = False  # a candidate is a negative only if its target side's count reaches the threshold
    threshold: int | None = None  # None until a rule table has decided it
    source_model: str | None = None  # the entry of SOURCE_MODELS that is trained beside it
    function_words: tuple[tuple[str, ...], ...] = ((), ())  # of the source and the target language
    of_words: bool = False  # its examples are source words with their outcomes, not rules
    # A model does not record these.
    paper: str = field(default="", compare=False)  # if it has one, VW is used as plainly as in Braune et al. (2016)
    learning_rate: float | None = field(default=None, compare=False)  # chosen on dev, if not the learner's
    choice: str = field(default="", compare=False)  # among its templates, until a dataset says which there are
    frequent_targets: np.ndarray | None = field(default=None, compare=False, repr=False)  # see `pruning.py`

    def __post_init__(self) -> None:
        if unknown := [name for name in self.templates if not find_template(name)]:
            raise UsageError(f"The system {self.name} has the unknown template {unknown[0]}. Upgrade rulesel.")

    def at_level(self, *levels: str) -> list[Template]:
        return [template_named(name) for name in self.templates if template_named(name).level in levels]

    def namespace(self, template: Template) -> Namespace:
        if template.level in ("source", "context"):
            return "s"
        return "t" if template.level == "target" and template.name not in self.uncrossed else "u"

    def place_in_block(self, template: Template) -> int | None:
        """Where a packed feature goes among those of its symbol, which share a cache line."""
        packed = [other for other in self.at_level("target") if self.packed and (other.each_symbol or other.position)]
        return packed.index(template) if template in packed else None

    @property
    def base_name(self) -> str:
        """Its entry of SYSTEMS, without the variant."""
        return self.name.partition(":")[0]

    @property
    def sees_reference(self) -> bool:
        """Whether it reads the translations of holes, which a split takes from the reference translation."""
        return self.source_only() != self

    def source_only(self) -> "System":
        """What can be read where there is no translation."""
        kept = (name for name in self.templates if template_named(name).group != "hole_translations")
        return replace(self, templates=tuple(kept))

    @property
    def labelled(self) -> bool:
        return any(template_named(name).needs == "labels" for name in self.templates)

    def stored(self) -> dict[str, Any]:
        """For a model's card. A global system over all negatives has just the fields of format version 1."""
        recorded = [(one, getattr(self, one.name)) for one in fields(self) if one.compare]
        return {one.name: value for one, value in recorded if one.name in FIRST_FIELDS or value != one.default}


SEES_REFERENCE = "This system reads the holes' translations from the reference, which flatters its accuracy."
FIRST_FIELDS = ("name", "templates", "uncrossed", "needs", "packed")


def _groups(*groups: Group, without: Collection[str] = ()) -> tuple[str, ...]:
    return tuple(template.name for template in TEMPLATES if template.group in groups and template.name not in without)


def _of_holes(*names: str) -> tuple[str, ...]:
    return tuple(f"hole{hole}_{name}" for hole in range(1, HOLE_LIMIT + 1) for name in names)


def _of_2016(name: str, *context: Group, local: bool = False, pruned: bool = False) -> System:
    """Figure 8 of Braune et al. (2016). Within one source side its own features are a constant, which T alone is."""
    constant = ("source_side", "source_word", "hole_labels") if local else ()
    return System(
        name,
        _groups("shape", *context, without=[*constant, "labelled_target_side"]),
        needs=("trees",) if "syntactic" in context else (),
        local=local,
        pruned=pruned,
        paper="Braune 2016",
        learning_rate=0.025 if local else None,
    )


HE_GROUPS = {
    "SLex": (("left1", "right1", *_of_holes("first", "last")), ()),
    "PF": (("left1_pos", "right1_pos", *_of_holes("first_pos", "last_pos")), ("factors",)),
    "SLen": (_of_holes("length"), ()),
    "TLex": (_of_holes("target_first", "target_last"), ("hole_translations",)),
    "TLen": (_of_holes("target_length"), ("hole_translations",)),
}
"""Table 1 of He et al. (2008): each group's templates, and what it needs. Its Table 3 calls the last two TF."""


def _of_he(groups: Collection[str]) -> System:
    chosen = [group for group in HE_GROUPS if group in groups]
    return System(
        "He2008" if len(chosen) == len(HE_GROUPS) else f"He2008:{'+'.join(chosen)}",
        ("target_side", "target_label", *(name for group in chosen for name in HE_GROUPS[group][0])),
        needs=tuple(dict.fromkeys(need for group in chosen for need in HE_GROUPS[group][1])),
        local=True,
        paper="He 2008",
        learning_rate=0.1,  # T is one feature, so a step moves few weights
    )


SYSTEMS = {
    system.name: system
    for system in (
        System(
            "rich",
            # `most_frequent` was counted with the example's own sentence; the statistics take its place. Crossing
            # the source words, or the templates below, costs time and gains nothing on dev.
            _groups("shape", "lexical", "syntactic", "holes", "statistics", without=["most_frequent", "source_word"]),
            uncrossed=("target_side", "aligned_terminals", "aligned_holes", "labelled_target_side"),
        ),
        System(
            "words",
            (*(one.name for one in WORD_TEMPLATES), "target_side", "target_word", *_groups("statistics")),
            local=True,  # on dev as good as weights that words share, and three times as fast
            of_words=True,
        ),
        _of_2016("LexGlob", "lexical"),
        _of_2016("SyntGlob", "syntactic"),
        _of_2016("LexSyntGlob", "lexical", "syntactic"),
        _of_2016("LexLoc", "lexical", local=True),
        _of_2016("SyntLoc", "syntactic", local=True),
        _of_2016("LexSyntLoc", "lexical", "syntactic", local=True),
        _of_2016("SyntPrun", "syntactic", pruned=True),
        _of_he(HE_GROUPS),
        System(
            "Cui2010",
            (*CUI_SOURCE_TEMPLATES, *CUI_TARGET_TEMPLATES),
            needs=("matches", "factors", "trees"),
            binary=True,
            pruned=True,
            source_model="CBSM",
            paper="Cui 2010",
        ),
        System(
            "Braune2015",  # section 2.3
            _groups("shape", "syntactic", without=["source_word", "target_word", "hole_labels", "constituent_parent"]),
            needs=("labels", "trees"),
            paper="Braune 2015",
        ),
    )
}
DEFAULT_SYSTEM = "rich"

SOURCE_MODELS = {"CBSM": System("CBSM", (*CUI_SOURCE_TEMPLATES, "target_side"), paper="Cui 2010")}
"""Trained on the table of matches. Its rows have two candidates, and a softmax of two is a binary model."""


def declared_system(name: str) -> System:
    """An entry of SYSTEMS, or a variant such as `SyntPrun:5000`, `He2008:SLex+PF` or `rich:-left2`."""
    base, colon, variant = name.partition(":")
    system = next((system for known, system in SYSTEMS.items() if known.lower() == base.lower()), None)
    if system is None:
        raise UsageError(f"There is no system {base!r}. Choose one of {', '.join(SYSTEMS)}.")
    if not colon:
        return system
    rest, _, choice = name.rpartition(":")
    # The decoder knows the templates of He's and Cui's systems by heart.
    if (
        CHOICE.fullmatch(choice)
        and system.name not in ("He2008", "Cui2010")
        and not (plain := declared_system(rest)).choice
    ):
        return replace(plain, name=f"{plain.name}:{choice.lower()}", choice=choice)
    if system.pruned:
        if not (variant.isascii() and variant.isdecimal() and len(variant) < 16):
            raise UsageError(f"The threshold in {name!r} is not a whole number. Write {system.name}:5000, say.")
        return replace(system, name=f"{system.name}:{int(variant)}", threshold=int(variant))
    if system.name == "He2008":
        known = {group.lower(): [group] for group in HE_GROUPS} | {"tf": ["TLex", "TLen"]}
        if unknown := [group for group in variant.split("+") if group.lower() not in known]:
            raise UsageError(f"He2008 has no feature group {unknown[0]!r}. Join some of {', '.join(HE_GROUPS)} with +.")
        return _of_he([group for word in variant.split("+") for group in known[word.lower()]])
    raise UsageError(
        f"The system {system.name} has no variants like {variant!r}. Drop templates as in {system.name}:-left1-right1, "
        f"or choose them as in {system.name}:target_word+left1."
    )


def describe_need(need: str) -> tuple[str, str]:
    """What a dataset lacks, and what to generate it with."""
    if need in ("factors", "trees"):
        return f"source {need}", f"a PREFIX.LANG.{need} file or --source-{need}"
    return {
        "labels": ("target labels", "--grammar ghkm (and no --strip-labels)"),
        "matches": ("the table of matches", "--matches (for --grammar hiero or chiang)"),
        "hole_translations": ("the translations of holes", "--hole-translations (for --grammar hiero or chiang)"),
    }[need]


def _refuse_missing(system: System, annotations: Collection[str]) -> None:
    if missing := [need for need in system.needs if need not in annotations]:
        what, how = (", and ".join(words) for words in zip(*map(describe_need, missing), strict=True))
        other = DEFAULT_SYSTEM
        if system.base_name == "He2008":
            other = _of_he([group for group, (_, needs) in HE_GROUPS.items() if {*needs} <= {*annotations}]).name
        raise UsageError(
            f"The system {system.name} needs {what}, and this data has none. "
            f"Generate the dataset with {how}, or choose --system {other}."
        )


def cut_down(system: System, annotations: Collection[str], max_holes: int) -> System:
    offered = {template.name for template in offered_templates(annotations, max_holes)}
    offered |= {template.name for template in WORD_TEMPLATES}
    if "labelled_target_side" in offered & set(system.templates):
        offered.remove("target_side")

    def kept(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(name for name in names if name in offered)

    return replace(system, templates=kept(system.templates), uncrossed=kept(system.uncrossed))


def choose_system(name: str, annotations: Collection[str], max_holes: int) -> System:
    """The named system, cut down to the templates that a dataset with these annotations fills."""
    system = declared_system(name)
    _refuse_missing(system, annotations)
    if "left1_lemma" in system.templates:  # the user's own factors join the factored context
        factors = map(own_templates, annotated_factors(annotations))
        own = [template.name for one in factors for like, template in one.items() if like in system.templates]
        system = replace(system, templates=(*system.templates, *own))
    filled = cut_down(system, annotations, max_holes)
    if not system.choice:
        return filled
    kept = chosen_templates(system.name, system.choice, system.templates, filled.templates)
    return replace(filled, templates=tuple(kept), uncrossed=tuple(name for name in filled.uncrossed if name in kept))


def system_for(name: str, manifest: Manifest) -> System:
    """The named system for this dataset, or an error that says how to generate one that would do."""
    grammar = manifest.settings.grammar
    system = choose_system(name, [*manifest.annotations, *["labels"] * grammar.labelled], grammar.max_holes)
    if system.of_words:
        require_sentences(manifest)
    return replace(system, function_words=function_words(manifest)) if "matches" in system.needs else system
