"""A packed system works alone."""

import shutil
from pathlib import Path

import pytest

import rulesel
from tests.helpers import CHECKOUT
from tests.helpers.every_output import contents, interrupted

pytest.importorskip("kenlm", reason="needs the translate extra")

LEARNING = {"learner": "softmax", "bits": 10, "passes": 1, "workers": 1}
TUNING = {"iterations": 1, "n_best": 2, "lm_order": 2, "pop_limit": 10}


@pytest.mark.slow
def test_every_kind_of_part_goes_along(small_corpus, tmp_path):
    dataset = rulesel.generate(
        **small_corpus, max_span=4, matches=True, label_vectors="source", workers=1, out="run/dataset"
    )
    models = [
        rulesel.train(dataset, system=name, **LEARNING, out=f"run/{name}") for name in ("rich", "Cui2010", "words")
    ]
    shutil.copytree("corpus", "run/corpus")
    feature = "source-labels:sparse=dev-min-occ2,dev=run/corpus/dev.fr"
    rulesel.tune("run", model=models, feature=feature, **TUNING)
    expected = rulesel.translate("run", source="corpus/test.fr", n_best=2)
    rulesel.pack("run", out="packed")
    shutil.rmtree("run")
    moved = Path(shutil.move("packed", tmp_path / "elsewhere" / "moved"))
    assert rulesel.translate(moved, source="corpus/test.fr", n_best=2) == expected
    lines, translator = Path("corpus/test.fr").read_text(encoding="utf-8").splitlines(), rulesel.Translator(moved)
    assert list(map(translator.translate, lines)) == rulesel.translate(moved, lines)
    assert rulesel.verify(moved)["counts"]["unchecked"] == 0
    assert not list(moved.glob("table/**/train")) and not list(moved.glob("table/sentences"))

    for pattern in ("table/rules/*", "model-2/*/weights.npy"):
        part = next(moved.glob(pattern))
        whole = part.read_bytes()
        part.write_bytes(whole[:200] + bytes([whole[200] ^ 1]) + whole[201:])
        with pytest.raises(rulesel.UsageError, match="damaged"):
            rulesel.pack(moved, out="again")
        part.write_bytes(whole)


def test_a_released_system_is_packed_once_and_after_an_interruption(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CHECKOUT / "tests/released/example", tmp_path / "example"))
    expected = rulesel.translate("system", source="corpus/test.fr", n_best=2)
    interrupted(["pack", "system", "--out", "packed"], "weights.npy")
    rulesel.pack("system", out="packed")
    before = contents("packed")
    for out, message in (("packed", "already holds a system"), ("system", "is the input"), ("dataset", "is the input")):
        with pytest.raises(rulesel.UsageError, match=message):
            rulesel.pack("system", out=out)
    assert contents("packed") == before
    for name in ("system", "dataset", "model-1"):
        shutil.rmtree(name)
    assert rulesel.translate("packed", source="corpus/test.fr", n_best=2) == expected
