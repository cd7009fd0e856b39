"""`rulesel experiment` on the bundled sample, with a hierarchical and a GHKM dataset."""

import contextlib
import io
import json
import shutil
import statistics
from pathlib import Path
from types import SimpleNamespace

import pytest

from pipelines.cli import main
from rulesel import evaluate
from rulesel_core.experiment import plan
from rulesel_core.experiment.findings import judge_hypotheses
from rulesel_core.experiment.results import Change, Changes, Results, SystemComparison, read_results
from rulesel_core.experiment.tables import as_text
from rulesel_core.model.softmax import SoftmaxLearner
from rulesel_core.report.experiment import write_experiment_report
from rulesel_core.translation.decoding import Decoder
from rulesel_core.translation.tuning.quality import paired_bleu
from tests.helpers.plain_parsers import Page

sacrebleu = pytest.importorskip("sacrebleu")


@pytest.fixture(scope="module")
def datasets(sample_dataset, sample_prefixes, tmp_path_factory):
    ghkm = str(tmp_path_factory.mktemp("ghkm") / "dataset")
    corpus = [f"--{split}={prefix}" for split, prefix in sample_prefixes.items()]
    assert main(["generate", *corpus, "--langs=fr-en", "--grammar=ghkm", "--label-vectors=source", "--out", ghkm]) == 0
    return [sample_dataset, ghkm]


@pytest.fixture(scope="module")
def experiment(datasets, sample_prefixes, sample_language_model, tmp_path_factory):
    words = [
        *("experiment", *datasets, "--learner=softmax", "--passes=1", "--bits=18", "--warm-start", "--json"),
        *("--systems", "LexGlob,LexLoc", "--bleu-systems", "hiero/rich", "Braune2015", "SparseSource"),
        *("--runs", "hiero/baseline=2", "rich=2", "--compare", "rich", "LexGlob"),
        *("--pop-limit=20", "--n-best=20", "--iterations=2", "--lm", sample_language_model),
        *("--dev", sample_prefixes["dev"], "--test", sample_prefixes["test"]),
    ]
    folder = tmp_path_factory.mktemp("experiment")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*words, "--out", str(folder)]) == 0
    return SimpleNamespace(words=words, folder=folder, printed=printed.getvalue(), results=read_results(str(folder)))


def translations(experiment, run):
    return (experiment.folder / run.folder / "test.txt").read_text().splitlines()


def test_each_system_is_on_its_grammar(experiment):
    assert json.loads(experiment.printed) == json.loads(experiment.results.json())
    rows = [(f"{row.dataset}/{row.name}", bool(row.accuracy), len(row.runs)) for row in experiment.results.systems]
    assert rows == [
        ("hiero/baseline", True, 2),
        ("hiero/LexGlob", True, 0),
        ("hiero/LexLoc", True, 0),
        ("hiero/rich", True, 2),
        ("ghkm/baseline", True, 1),
        ("ghkm/Braune2015", True, 1),
        ("ghkm/SparseSource", False, 1),
    ]


def test_accuracies_are_those_of_evaluate(experiment, datasets):
    results = experiment.results
    figures = evaluate(str(experiment.folder / "hiero/LexGlob/model"), datasets[0], split="test")
    assert results.row("hiero", "LexGlob").accuracy == figures["accuracy"]
    assert results.row("hiero", "baseline").accuracy == pytest.approx(figures["most_frequent_accuracy"])
    assert results.comparison("hiero", "LexGlob", "baseline").accuracy == figures["bootstrap"]
    for system, against in (("LexGlob", "LexLoc"), ("rich", "LexGlob")):
        gain = results.row("hiero", system).accuracy - results.row("hiero", against).accuracy
        assert results.comparison("hiero", system, against).accuracy["difference"] == pytest.approx(gain)


def test_bleu_and_ter_are_sacrebleus(experiment, sample_prefixes):
    results, references = experiment.results, Path(sample_prefixes["test"] + ".en").read_text().splitlines()
    for row in results.systems:
        texts = [translations(experiment, run) for run in row.runs]
        bleus = [sacrebleu.corpus_bleu(some, [references], tokenize="none", force=True).score for some in texts]
        assert [run.bleu for run in row.runs] == bleus and min(bleus, default=100) > 70
        if row.runs:
            assert row.mean_bleu == statistics.fmean(bleus)
            ter = sacrebleu.corpus_ter(texts[0], [references], case_sensitive=True).score
            assert row.runs[0].ter == pytest.approx(ter)
    base, rich = (translations(experiment, results.row("hiero", name).runs[1]) for name in ("baseline", "rich"))
    gains, signature = paired_bleu(base, {"rich": rich}, [references])
    assert results.comparison("hiero", "rich", "baseline").bleu[1] == gains["rich"]
    assert results.signatures["bleu"] == signature


def test_a_warm_start_is_from_the_baselines_run_of_the_same_number(experiment):
    for run in ("run-1", "run-2"):
        tuned = json.loads((experiment.folder / "hiero/baseline" / run / "system.json").read_text())["weights"]
        first = json.loads((experiment.folder / "hiero/rich" / run / "tuning.json").read_text())["iterations"][0]
        assert first["weights"].items() > tuned.items()


def test_a_rerun_repeats_no_work_and_survives_a_failure(experiment, tmp_path, monkeypatch, capsys):
    folder = shutil.copytree(experiment.folder, tmp_path / "moved")
    monkeypatch.delattr(SoftmaxLearner, "learn")
    monkeypatch.delattr(Decoder, "prepare")
    assert main([*experiment.words, "--out", str(folder), "--systems", "SyntGlob"]) == 2
    printed, results = capsys.readouterr(), read_results(str(folder))
    assert "1 of 8 systems failed" in printed.err and list(json.loads(printed.out)["failed"]) == ["hiero/SyntGlob"]
    assert [row for row in results.systems if row.name != "SyntGlob"] == experiment.results.systems
    assert results.row("hiero", "SyntGlob").accuracy is None and "- Failed: hiero/SyntGlob." in as_text(results)


def test_the_tables_and_the_report_show_the_results(experiment, tmp_path):
    results, out = experiment.results, tmp_path / "report.html"
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in as_text(results).splitlines()]
    rich, gain = results.row("hiero", "rich"), results.comparison("hiero", "rich", "baseline").accuracy["difference"]
    assert ["hiero", "rich", "", f"{100 * rich.accuracy:.2f}", f"+{100 * gain:.2f}*"] in [row[:5] for row in rows]
    assert ["hiero", "rich", "", f"{rich.runs[0].dev_bleu:.2f}", f"{rich.runs[0].bleu:.2f}"] in [r[:5] for r in rows]
    assert main(["report", str(experiment.folder), "--out", str(out)]) == 0
    assert out.read_text() == (experiment.folder / "report.html").read_text()
    sections = Page(out.read_text()).sections
    assert f"{rich.mean_bleu:.2f}" in sections["Test BLEU of each tuning run"]
    assert sum(len(changes.examples) for changes in results.changes)
    for changes in results.changes:
        runs = (results.row(changes.dataset, name).runs[0] for name in ("baseline", changes.system))
        pairs = list(zip(*(translations(experiment, run) for run in runs), strict=True))
        assert changes.better + changes.worse + changes.level == sum(base != own for base, own in pairs)
        for change in changes.examples:
            assert (change.baseline, change.translation) == pairs[change.sentence - 1]
            assert change.reference in sections["Changed translations"]


def test_the_report_marks_changed_words_and_keeps_them_text(experiment, tmp_path):
    results = read_results(str(experiment.folder))
    results.changes = [Changes("hiero", "rich", 1, 0, 0, [Change(1, "<s>", "a <b>", "a c d", "a <b> d", 5.0)])]
    write_experiment_report(results, str(tmp_path / "page"))
    page = (tmp_path / "page").read_text()
    assert "a <mark>c</mark> d" in page and "a <mark>&lt;b&gt;</mark> d" in page and "<s>" not in page


@pytest.mark.parametrize(
    ("signs", "verdict"),
    [("+++", "holds"), ("+00", "holds in part"), ("000", "not shown"), ("0-0", "contradicted"), ("+-0", "mixed")],
)
def test_a_hypothesis_is_judged_by_its_pairs(signs, verdict):
    intervals = {"+": (0.1, 0.2), "0": (-0.1, 0.2), "-": (-0.2, -0.1)}
    tests = {"+": (1, 0.01), "0": (1, 0.06), "-": (-1, 0.01)}
    results = Results(["fr", "en"], "vw", "test", {"hiero": {}}, {})
    for setup, sign in zip(("Lex", "Synt", "LexSynt"), signs, strict=True):
        (low, high), (difference, p_value) = intervals[sign], tests[sign]
        gains = {"low": low, "high": high}, [{"difference": difference, "p_value": p_value}]
        results.comparisons.append(SystemComparison("hiero", f"{setup}Glob", f"{setup}Loc", *gains))
    found = [(one.hypothesis, one.measure, one.verdict) for one in judge_hypotheses(results)]
    assert found == [("h2", "accuracy", verdict), ("h2", "BLEU", verdict)]


def test_by_default_every_system_that_has_its_data_takes_part(datasets):
    entries, tuned, left_out = plan.choose_entries(plan.open_datasets(datasets), None, bleu=True)
    assert {"hiero/SyntPrun", "hiero/rich", "ghkm/rich", "ghkm/HardSource"} < set(map(str, entries))
    assert tuned == entries and "ghkm/LexGlob" not in map(str, entries)
    assert "--matches" in left_out["Cui2010"] and "--label-vectors target" in left_out["Preference"]
    pairs = {(one.name, other.name) for one, other in plan.choose_pairs(entries, [])}
    assert {("SyntGlob", "SyntPrun"), ("SyntGlob", "SyntLoc"), ("SparseSource", "SoftSource")} < pairs


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--systems Cui2010", "--matches"),
        ("--systems He2008", "--hole-translations"),
        ("--systems Braune2015", "--grammar ghkm"),
        ("--bleu-systems SoftSource", "--label-vectors source"),
        ("{ghkm} --systems SoftSource", "has no accuracy"),
        ("--systems Best", "no system 'Best'"),
        ("--systems ghkm/rich", "No dataset is 'ghkm'"),
        ("{hiero}", "both have the grammar hiero"),
        ("--systems rich --compare rich LexGlob", "Add it to --systems"),
        ("--runs 3", "Add --bleu"),
        ("--bleu --dev {dev}", "Give --test PREFIX"),
        ("--bleu --dev {dev} --test {dev} --runs rich=0", "from 1 to"),
        ("--bleu-systems rich --dev {dev} --test {bare} --train {dev}", "hiero/rich needs source factors"),
    ],
)
def test_bad_input_is_refused_before_any_work(words, message, datasets, sample_prefixes, tmp_path, capsys):
    for language in ("fr", "en"):
        shutil.copy(f"{sample_prefixes['test']}.{language}", tmp_path / f"bare.{language}")
    places = {"hiero": datasets[0], "ghkm": datasets[1], "dev": sample_prefixes["dev"], "bare": tmp_path / "bare"}
    words = [word.format(**places) for word in words.split()]
    assert main(["experiment", datasets[0], *words, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
