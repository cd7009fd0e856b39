"""Drift between the sides of raw text, and symmetrising."""

import random

import numpy as np
import pytest

from rulesel_core.prepare.survey import find_drift
from rulesel_core.prepare.symmetrising import grow_diag_final_and, parse_links


@pytest.mark.parametrize("seed", range(10))
def test_drift_is_found_where_it_begins(seed):
    chance = np.random.default_rng(seed)
    source = chance.lognormal(4.5, 0.6, 2000)
    target = source * chance.lognormal(-0.1, 0.15, 2000)
    assert find_drift(source, target) is None
    start, shift = int(chance.integers(1500)), int(chance.choice([-3, -1, 1, 2]))
    target[start : start + 200] = np.roll(target, shift)[start : start + 200]
    row, found = find_drift(source, target)
    assert found == shift and abs(row - start) <= 5


def test_grow_diag_final_and_on_a_worked_example():
    # 0-0 is shared. 1-1 grows from it, and 1-2 from that. 4-4 stands alone with both words free; 0-5 has one taken.
    forward, backward = parse_links("0-0 1-2 4-4 0-5"), parse_links("0-0 1-1")
    assert grow_diag_final_and(forward, backward) == [(0, 0), (1, 1), (1, 2), (4, 4)]


@pytest.mark.parametrize("seed", range(20))
def test_symmetrised_links_lie_between_intersection_and_union(seed):
    chance = random.Random(seed)
    forward = {(chance.randrange(6), target) for target in chance.sample(range(6), 5)}
    backward = {(source, chance.randrange(6)) for source in chance.sample(range(6), 5)}
    links = set(grow_diag_final_and(forward, backward))
    assert forward & backward <= links <= forward | backward
    assert all(any(s == source or t == target for s, t in links) for source, target in forward | backward)
