"""Hashed features of the candidates, in the columns where Vowpal Wabbit would keep their weights."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rulesel_core.base.errors import UsageError
from rulesel_core.batches import sparse_kernel
from rulesel_core.batches.flat import checked_groups
from rulesel_core.batches.pools import Pool
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.reader import naming_damage
from rulesel_core.dataset.templates import template_named
from rulesel_core.features.featurise import featurise
from rulesel_core.features.systems import System, system_for
from rulesel_core.features.view import FeatureView
from rulesel_core.features.vocabulary import CROSSING_PRIME

DEFAULT_BITS = 20


class HashedRows(NamedTuple):
    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    costs: np.ndarray
    group_sizes: np.ndarray
    examples: np.ndarray


def check_bits(bits: int) -> None:
    if not 1 <= bits <= 30:
        raise UsageError(f"The number of hash bits is {bits}. Give a number from 1 to 30.")


def system_within(manifest: Manifest, name: str, groups: Collection[str] | None) -> System:
    """The named system, cut down to the templates of these feature groups."""
    system = system_for(name, manifest)
    if system.of_words:
        raise UsageError("The system words has no features for the examples of rules. Choose another, such as rich.")
    wanted = checked_groups(groups)
    templates = tuple(name for name in system.templates if template_named(name).group in wanted)
    if not templates:
        raise UsageError(f"The system {system.name} has no feature in the chosen groups. Choose others.")
    return replace(system, templates=templates)


def hashed_batches(
    pool: Pool, system: System, candidates: int, bits: int, crossed: bool, leave_one_out: bool
) -> Iterator[HashedRows]:
    with naming_damage(pool.origin):
        features = featurise(pool.rows, system, leave_one_out=leave_one_out)
        view = FeatureView(features)
    for examples in pool.runs(candidates):
        rows = sparse_kernel.hashed_rows(view, examples, bits, crossed, CROSSING_PRIME)
        yield HashedRows(*rows, features.group_sizes[examples], pool.numbers[examples])
