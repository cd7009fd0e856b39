"""BLEU, TER and the paired bootstrap, against sacreBLEU's own program and worked sums."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from rulesel_core.translation.tuning import quality

pytest.importorskip("sacrebleu")


def ter_of(translations, references, workers=1):
    edits = quality.count_edits(list(zip(translations, *references, strict=True)), workers)
    return quality.ter_of(sum(edits), references)


def test_a_worked_example():
    # 6/6, 3/5, 1/4 and (smoothed) 0.5/3 of the n-grams match; one shift and one insertion mend it.
    translation, reference = "a b c f d e", "a b c d e f G"
    bleu, ter = quality.bleu_of([translation], [[reference]]), ter_of([translation], [[reference]])
    assert bleu.score == pytest.approx(100 * (3 / 5 * 1 / 4 * 0.5 / 3) ** 0.25 * 2.718281828 ** (1 - 7 / 6))
    assert (ter, bleu.ratio) == pytest.approx((100 * 2 / 7, 6 / 7))
    assert "tok:none" in quality.signatures(1)["bleu"] and "case:mixed" in quality.signatures(1)["ter"]


def test_the_figures_are_those_of_sacrebleus_program(sample_prefixes, tmp_path, monkeypatch):
    url = sample_prefixes["dev"] + ".en"
    references = Path(url).read_text().splitlines()
    systems = {
        "base": [line.replace("the ", "a ") for line in references],
        "other": ["", *(line.replace("the ", "The ", at % 4) for at, line in enumerate(references[1:]))],
        "second": [line.replace("the ", "The very ") for line in references],
    }
    for name, lines in systems.items():
        (tmp_path / name).write_text("".join(line + "\n" for line in lines))
    flags = "-i base other -m bleu ter -tok none --ter-case-sensitive --paired-bs --force -f text -w 4"
    command = [sys.executable, "-m", "sacrebleu", url, "second", *flags.split()]
    table = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    base_bleu, _, bleu, ter = map(float, re.findall(r"([\d.]+) \([\d.]+ ±", table))
    p_value = float(re.findall(r"p = ([\d.]+)", table)[0])
    monkeypatch.setattr(quality, "_WORTH_PROCESSES", 0)
    references, ours = [references, systems.pop("second")], systems["other"]
    assert (quality.bleu_of(ours, references).score, ter_of(ours, references, 2)) == pytest.approx(
        (bleu, ter), abs=1e-4
    )
    gains, signature = quality.paired_bleu(systems["base"], systems, references)
    assert gains["other"] == pytest.approx({"difference": bleu - base_bleu, "p_value": p_value}, abs=2e-4)
    assert gains["base"] == {"difference": 0, "p_value": 1}
    assert "bs:1000" in signature and "nrefs:2" in signature
