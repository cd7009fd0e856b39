"""SIGTERM, a closed terminal and `kill -9`, sent to the real program."""

import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from pipelines.cli import main
from tests.helpers import CHECKOUT
from tests.helpers.processes import is_running, running_until, wait_for

DISTURBED = [sys.executable, CHECKOUT / "tests/helpers/disturbed_run.py"]
# The program, with a command that does what the test gives.
PROGRAM = """
import os, signal, sys, threading, time
from pipelines import cli
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
cli._dispatch = lambda words, own_process: exec(words[0], globals())
sys.exit(cli.main())
"""


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    monkeypatch.chdir(tmp_path)
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
    yield
    signal.signal(signal.SIGHUP, before)


def leftovers():
    return [*Path("temporary").iterdir(), *Path().rglob("*.partial"), *Path().rglob(".rulesel-lm-*")]


def program(code, *before):
    done = subprocess.run([*before, sys.executable, "-c", PROGRAM, code], capture_output=True, text=True, timeout=60)
    return done.returncode, done.stdout, done.stderr


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGHUP", 129)])
def test_a_signal_during_a_write_leaves_nothing_and_the_same_command_continues(name, status, sample_dataset):
    export = ["export", sample_dataset, "--format", "vw", "--out", "x.vw", "--quiet"]
    done = subprocess.run([*DISTURBED, name, r"x\.vw$", "1", *export], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (status, 1) and f"Interrupted by {name}" in done.stderr
    assert os.listdir() == ["temporary"] and not leftovers()
    assert main(export) == 0


def test_a_repeated_signal_does_not_cut_the_tidying_short():
    send = "os.kill(os.getpid(), signal.SIGHUP); time.sleep(0.1)"
    assert program(f"try: {send}\nfinally: {send}; print('tidy', flush=True)")[:2] == (129, "tidy\n")


def test_a_signal_within_a_finaliser_is_not_lost():
    status, _, said = program(
        "class A:\n  def __del__(self): os.kill(os.getpid(), 15); time.sleep(9)\nA(); time.sleep(9)"
    )
    assert (status, said.count("\n")) == (143, 1)


def test_sigterm_does_not_wait_for_a_reader_that_has_stopped_reading():
    command = [sys.executable, "-c", PROGRAM, "while True: print('x' * 99)"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.peek()
        wait_for(lambda: psutil.Process(process.pid).status() == psutil.STATUS_SLEEPING)
        process.terminate()
        assert process.wait(20) == 143


def test_nohup_holds():
    assert program("os.kill(os.getpid(), signal.SIGHUP); time.sleep(0.1); print('on')", "nohup")[:2] == (0, "on\n")


def test_a_thread_that_dies_of_a_limit_ends_the_wait_for_it():
    status, _, said = program("threading.Thread(target=bytearray, args=[1 << 60]).start(); threading.Event().wait()")
    assert (status, said.count("\n")) == (2, 1) and said.startswith("rulesel: Out of memory")


def in_terminal(terminal):
    """A command's first words, which make the terminal its own, as a login does."""
    code = "import os, sys; os.setsid(); [os.dup2(os.open(sys.argv[1], os.O_RDWR), n) for n in range(3)]"
    return [sys.executable, "-c", f"{code}; os.execv(sys.argv[2], sys.argv[2:])", os.ttyname(terminal)]


@pytest.mark.parametrize(
    ("how", "status"),
    [("closed terminal", 129), *(pytest.param(*one, marks=pytest.mark.slow) for one in [("TERM", 143), ("KILL", -9)])],
)
def test_eflomal_ends_with_prepare(how, status, sample_prefixes):
    pytest.importorskip("eflomal", reason="needs the prepare extra")
    for language in ("fr", "en"):
        Path(f"c.{language}").write_bytes(Path(f"{sample_prefixes['train']}.{language}").read_bytes())
    window, terminal = pty.openpty()
    prepare = [sys.executable, "-m", "rulesel", "prepare", "--train", "c", "--langs", "fr-en", "--out", "p"]
    with running_until([*in_terminal(terminal), *prepare], "eflomal") as (process, descendants):
        os.close(terminal)
        for one in descendants:
            if one.name() == "eflomal":
                one.suspend()  # so that it cannot end by finishing its work
        if how == "closed terminal":
            os.close(window)
        else:
            process.send_signal(getattr(signal, f"SIG{how}"))
        assert process.wait(30) == status and wait_for(lambda: not any(map(is_running, descendants)), 10)
    assert how == "KILL" or not leftovers()
    if how != "closed terminal":
        os.close(window)
        assert main(prepare[3:]) == 0


@pytest.mark.slow
def test_tune_continues_after_sigterm_while_kenlm_builds(sample_dataset, sample_prefixes):
    pytest.importorskip("kenlm")
    corpus = ["--train", sample_prefixes["train"], "--dev", sample_prefixes["dev"]]
    tune = ["tune", sample_dataset, *corpus, "--iterations", "1", "--pop-limit", "5", "--out", "system"]
    stop = "from rulesel_core.base import children; finish = children.Child.finish\n"
    stop += "children.Child.finish = lambda child: (os.kill(os.getpid(), 15), finish(child))\n"
    stop += (
        f"from pipelines.commands import running, tune; running.run_command('tune', '', tune.COMMAND, {tune[1:]}, True)"
    )
    assert program(stop)[0] == 143 and not leftovers()
    assert main(tune) == 0
