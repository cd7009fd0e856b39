import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from pipelines.cli import main
from rulesel_core.base.children import Processes
from rulesel_core.base.errors import UsageError
from rulesel_core.model import vw
from tests.helpers import CHECKOUT
from tests.helpers.processes import is_running, running_until, wait_for

PARENT = """
import signal, subprocess
from rulesel_core.base.children import Processes
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
with Processes(2, "It", "") as processes:
    list(processes.starmap(subprocess.run, [(["sleep", "100"],)]))
"""


def test_results_come_in_order_from_no_more_children_than_asked_also_in_a_thread():
    def work():
        with Processes(2, "It", "") as processes:
            commands = [(f"sleep {pause}; echo {pause} $PPID",) for pause in (0.3, 0, 0.1, 0)]
            said = [line.split() for line in processes.starmap(subprocess.getoutput, commands)]
            assert list(processes.starmap(print, [("noise",)])) == [None]
            assert list(processes.starmap(bytes.upper, [(b"a" * 2**20,)] * 3)) == [b"A" * 2**20] * 3  # past a pipe
            return said

    with ThreadPoolExecutor(1) as pool:
        pauses, children = zip(*pool.submit(work).result(), strict=True)
    assert pauses == ("0.3", "0", "0.1", "0") and len(set(children)) == 2
    assert not any(psutil.pid_exists(int(child)) for child in children)


def test_an_error_in_a_child_is_raised_here_and_a_killed_one_is_explained():
    with pytest.raises(ValueError, match="'x'"), Processes(1, "It", "") as processes:
        list(processes.starmap(int, [("x",)]))
    killed = r"^It ended with status -9 \(no message\)\. Memory may have run out: .* [GM]B.*, or do less\.$"
    with pytest.raises(UsageError, match=killed), Processes(1, "It", "do less") as processes:
        list(processes.starmap(signal.raise_signal, [(signal.SIGKILL,)]))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_children_and_their_programs_end_with_the_parent(how):
    with running_until([sys.executable, "-c", PARENT], "sleep", stderr=subprocess.DEVNULL) as (parent, descendants):
        time.sleep(0.2)  # for `subprocess.run` to get from starting the program to waiting for it
        parent.send_signal(how)
        parent.wait(20)
        assert len(descendants) == 2 and wait_for(lambda: not any(map(is_running, descendants)), 10)


@pytest.fixture
def strewn_folder(tmp_path, monkeypatch):
    """The working folder, with modules that leave a file `ran` if they are imported."""
    for name in ("random", "signal", "pickle", "typing", "linecache", "vowpalwabbit", "numpy", "pipelines"):
        (tmp_path / f"{name}.py").write_text(f"open('ran', 'a').write('{name} ')")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_no_child_imports_from_the_working_folder(strewn_folder, sample_dataset, monkeypatch):
    main(["train", sample_dataset, "--help"])  # this process has now imported what it needs
    monkeypatch.setattr(sys, "path", ["", str(strewn_folder), *sys.path])  # as in a notebook, and in a script
    monkeypatch.setenv("PYTHONPATH", os.pathsep + os.environ.get("PYTHONPATH", ""))
    vw._header.cache_clear()
    assert main(["train", sample_dataset, "--bits", "12", "--passes", "1", "--out", "model"]) == 0
    with Processes(1, "It", "") as processes:
        assert list(processes.starmap(os.getcwd, [()])) == [str(strewn_folder)]
    assert not (strewn_folder / "ran").exists()


def test_nor_does_python_m_rulesel(strewn_folder, sample_dataset):
    done = subprocess.run([sys.executable, "-m", "rulesel", "stats", sample_dataset], capture_output=True, text=True)
    assert done.returncode == 0 and not (strewn_folder / "ran").exists(), done.stderr


def test_no_other_file_starts_processes():
    starting = re.compile(r"^\s*(import|from) (subprocess|multiprocessing|joblib)|ProcessPool|os\.(fork|system)", re.M)
    sources = (path for package in ("rulesel_core", "pipelines") for path in (CHECKOUT / package).rglob("*.py"))
    assert [path.name for path in sources if starting.search(path.read_text("utf-8"))] == ["children.py"]
