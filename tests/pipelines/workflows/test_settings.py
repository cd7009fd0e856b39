"""Each setting is declared once, and checked alike for Python and the command line."""

import dataclasses
import importlib
import inspect
import pydoc
import typing
from pathlib import Path

import numpy as np
import pytest

import rulesel
from pipelines.cli import COMMANDS, main
from pipelines.workflows.generate import GenerateSettings
from pipelines.workflows.settings import declared
from pipelines.workflows.train import TrainSettings
from pipelines.workflows.tune import TuneSettings
from rulesel import UsageError
from rulesel_core.model.recipes import Options
from rulesel_core.rules.grammar import GhkmGrammar, Grammar
from rulesel_core.translation.decoder.settings import Search
from rulesel_core.translation.tuning.tuner import TuningOptions

FUNCTIONS = [name for name in COMMANDS if name in rulesel.__all__]


def settings_of(name):
    return importlib.import_module(f"pipelines.commands.{name}").COMMAND.settings


def required(name):
    return {key: next(iter(one.choices or ["x"])) for key, one in settings_of(name).items() if one.required}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_keywords_are_the_flags_and_each_is_typed_and_documented(name, capsys):
    function = getattr(rulesel, name)
    assert main([name, "--help-all"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("  --")]
    flags = {words[0].strip("-,").replace("-", "_") for words in lines} - {"config", "help_all", "json"}
    parameters = inspect.signature(function).parameters
    keywords = {key for key, one in parameters.items() if one.kind is one.KEYWORD_ONLY}
    assert keywords - {"beam_options", "json"} == flags
    assert typing.get_type_hints(function).keys() == {*parameters, "return"}
    page = pydoc.render_doc(function, renderer=pydoc.plaintext)
    assert all(f"\n        {key}: " in page for key in parameters)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_value_of_the_wrong_type_is_refused_by_name_before_any_work(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for key, one in settings_of(name).items():
        wrong = [object(), b"bytes", [None], {"a": 1}, "yes" if one.kind in (bool, int, float) else 1.5]
        for value in [*wrong, *[True] * (one.kind is not bool)] if key != "sentences" else ():
            with pytest.raises(UsageError, match=f"(?s)^{one.label} is .*Give "):
                getattr(rulesel, name)(**required(name) | {key: value})
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if "workers" in settings_of(name)])
def test_a_wrong_number_of_workers_has_one_message(name, capsys):
    message = "--workers is 0. Give a number from 1 to 10000."
    with pytest.raises(UsageError, match=message):
        getattr(rulesel, name)(**required(name), workers=0)
    words = [
        value if settings_of(name)[key].positional else f"--{key}={value}" for key, value in required(name).items()
    ]
    assert main([name, *words, "--workers", "0"]) == 2
    assert capsys.readouterr().err == f"rulesel: {message}\n"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rulesel.train("d", out="m", lerner="vw"), "no setting lerner. Did you mean learner?"),
        (lambda: rulesel.train("d", "m"), "too many positional"),
        (lambda: rulesel.train("d"), "--out is required"),
        (lambda: rulesel.train("d", out=""), "--out is required"),
        (lambda: rulesel.train(out="m"), "DATASET is required"),
        (lambda: rulesel.train("d", out="a\0b"), "Give a path"),
        (lambda: rulesel.train("d", out="m", learner="svm"), "Choose from vw, softmax"),
        (lambda: rulesel.train("d", out="m", passes=0), "--passes is 0"),
        (lambda: rulesel.train("d", out="m", quiet=True, verbose=True), "do not go together"),
    ],
)
def test_a_wrong_call_is_a_usage_error(call, message):
    with pytest.raises(UsageError, match=message):
        call()


def test_values_may_be_given_as_python_has_them():
    given = GenerateSettings(
        train=Path("a"), dev=[Path("b"), "c"], out=Path("d"), top=np.int64(3), memory=2**30, max_tokens=None
    )
    assert (given.train, given.dev, given.out, given.memory) == (("a",), ("b", "c"), "d", "1073741824")
    assert (type(given.top), given.max_tokens) == (int, 200)
    for sides in ("target,source", ["source", "target"]):
        assert GenerateSettings(out="d", label_vectors=sides).table().label_vectors == ("source", "target")


@pytest.mark.parametrize(
    ("kind", "cores"),
    [(GenerateSettings, [Grammar, GhkmGrammar]), (TrainSettings, [Options]), (TuneSettings, [Search, TuningOptions])],
)
def test_every_option_of_the_core_is_a_setting(kind, cores):
    assert {field.name for core in cores for field in dataclasses.fields(core)} - {"name"} <= declared(kind).keys()
