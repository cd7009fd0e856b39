"""The files of cgroups are laid out as the kernel's documentation of v1 and v2 has them."""

import errno
import os
import resource
import subprocess
import sys
import threading

import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.base import cgroups, limits, machine
from rulesel_core.base.errors import UsageError
from rulesel_core.base.extras import import_extra
from rulesel_core.generation.budget import default_memory
from rulesel_core.model import learner, load_model, vw

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
GB = 1 << 30
V2 = "30 23 0:26 / {}/v2 rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "36 27 0:33 {root} {{}}/{name} rw,relatime - cgroup cgroup rw,{name}"
MACHINES = {
    "v2 in a container": (
        ["0::/"],
        [V2],
        {"v2/memory.max": GB, "v2/cpu.max": "150000 100000", "v2/pids.max": 50},
        (GB, 2, 50),
    ),
    "v2 under Slurm, where the job has the limits and its task none": (
        ["0::/slurm/job_7/step_0"],
        [V2],
        {
            "v2/slurm/memory.max": 3 * GB,
            "v2/slurm/job_7/memory.max": 2 * GB,
            "v2/slurm/job_7/cpu.max": "400000 100000",
            "v2/slurm/job_7/step_0/memory.max": "max",
            "v2/slurm/job_7/step_0/cpu.max": "max 100000",
            "v2/slurm/job_8/memory.max": 1,
        },
        (2 * GB, 4, None),
    ),
    "v2 with a high mark": (["0::/a"], [V2], {"v2/a/memory.high": GB, "v2/a/memory.max": 2 * GB}, (GB, 64, None)),
    "v1, nested, beside an empty v2": (
        ["4:memory:/slurm/job_7/task_0", "2:cpu,cpuacct:/other", "1:name=systemd:/x:y", "0::/"],
        [V1.format(root="/", name="memory"), V1.format(root="/", name="cpu,cpuacct"), V2],
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/job_7/memory.limit_in_bytes": GB,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/other/cpu.cfs_quota_us": 20000,
            "cpu,cpuacct/other/cpu.cfs_period_us": 100000,
        },
        (GB, 1, None),
    ),
    "v1 in a container, whose mount begins at its own group": (
        ["4:memory:/docker/abc"],
        [V1.format(root="/docker/abc", name="memory")],
        {"memory/memory.limit_in_bytes": GB},
        (GB, 64, None),
    ),
    "no limits": (["0::/"], [V2], {"v2/memory.max": "max"}, (None, 64, None)),
}


def lay_out(tmp_path, monkeypatch, name):
    groups, mounts, files, expected = MACHINES[name]
    root = tmp_path / "a mount"
    listed = {
        "cgroup": "\n".join(groups),
        "mountinfo": "\n".join(mounts).replace("{}", str(root).replace(" ", r"\040")),
    }
    for path, content in {**files, **listed}.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_text(f"{content}\n")
    monkeypatch.setattr(cgroups, "PROCESS", root)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    return expected


@pytest.mark.parametrize("name", MACHINES)
def test_the_limits_of_cgroups(name, tmp_path, monkeypatch):
    expected = lay_out(tmp_path, monkeypatch, name)
    assert (cgroups.memory_limit(), machine.usable_cores(), cgroups.task_limit()) == expected


def test_defaults_and_messages_follow_a_cgroup(tmp_path, monkeypatch, sample_dataset):
    lay_out(tmp_path, monkeypatch, "v2 in a container")
    assert default_memory(2) == GB // 2
    assert "the limit of this job or container is 1.1 GB" in str(limits.reached(MemoryError()))
    assert "50 for this job or container" in str(limits.reached(RuntimeError("can't start new thread")))
    # The kernel would kill it without a word.
    with pytest.raises(UsageError, match=r"^--bits 28 needs at least 2\.1 GB: .* container is 1\.1 GB.* lower --bits"):
        rulesel.train(sample_dataset, bits=28, out=tmp_path / "model")


def test_a_limit_is_not_taken_for_a_missing_library_nor_a_users_text_for_a_limit(tmp_path, monkeypatch):
    (tmp_path / "large.py").write_text("raise ImportError('libarrow.so: failed to map segment from shared object')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(UsageError, match="^Out of memory") as raised, limits.explained():
        import_extra("large", "prepare")
    assert isinstance(raised.value, MemoryError)
    for error in (UsageError("out of memory"), KeyError("out of memory"), OSError(errno.ENOENT, "", "out of memory")):
        assert limits.reached(error) is None


def within(limit, *words):
    limited = ["bash", "-c", f'ulimit {limit} && exec "$@"', "bash", sys.executable, "-m", "rulesel", *words, "--quiet"]
    return subprocess.run(limited, capture_output=True, text=True, timeout=120)


@on_linux
@pytest.mark.slow
def test_generate_fits_into_little_address_space(small_corpus):
    done = within("-v 800000", "generate", "--train", small_corpus["train"], "--langs", "fr-en", "--out", "dataset")
    assert (done.returncode, done.stderr) == (0, "")


@on_linux
@pytest.mark.parametrize(
    ("limit", "command", "line"),
    [
        pytest.param(
            "-v 1500000",
            "train {dataset} --bits 27 --learner softmax",  # the weights fit, but not their copies
            "Out of memory: the limit is 1.5 GB (ulimit -v 1500000)",
            marks=pytest.mark.slow,
        ),
        ("-d 700000", "train {dataset} --bits 28 --learner softmax", "716.8 MB (ulimit -d 700000). Allow more memory"),
        ("-v 200000", "generate --train {train} --langs fr-en", "204.8 MB (ulimit -v 200000). Allow 1 GB"),
        ("-n 7", "train {dataset}", "Too many open files: the limit is 7 (ulimit -n). Raise it"),
        # Each thread's stack would be larger than all the memory.
        ("-v 2000000 -s 4000000", "train {dataset}", "Cannot start another thread or process: the limit is"),
    ],
)
def test_a_limit_gives_one_line(limit, command, line, sample_dataset, sample_prefixes, tmp_path):
    done = within(limit, *command.format(dataset=sample_dataset, **sample_prefixes).split(), "--out", tmp_path / "out")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and line in done.stderr, done.stderr


def test_running_out_of_files_in_a_python_function(sample_dataset, tmp_path):
    train, before = rulesel.train, resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (3, before[1]))
    try:
        with pytest.raises(UsageError, match=r"^Too many open files: the limit is 3 \(ulimit -n\)"):
            train(sample_dataset, out=tmp_path / "model")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


def test_64_workers_on_two_cores_start_the_threads_of_two(small_corpus, monkeypatch):
    monkeypatch.setattr(machine, "usable_cores", lambda: 2)
    most, start = {}, threading.Thread.start
    for workers in (2, 64):
        before, counts = set(threading.enumerate()), [0]

        def counting(thread, before=before, counts=counts):
            start(thread)
            counts.append(len(set(threading.enumerate()) - before))

        monkeypatch.setattr(threading.Thread, "start", counting)
        rulesel.run(**small_corpus, max_span=3, learner="softmax", bits=12, workers=workers, out=f"out{workers}")
        most[workers] = max(counts)
    assert 0 < most[64] <= most[2] + 4, most


def test_vws_parts_follow_workers_and_not_the_cores(sample_dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(learner, "_SMALLEST_PART", 100)
    threads, train_part = [], vw.train_part
    monkeypatch.setattr(vw, "train_part", lambda *part: (threads.append(threading.get_ident()), train_part(*part))[1])
    weights = []
    for cores in (3, 1):
        threads.clear()
        monkeypatch.setattr(machine, "usable_cores", lambda cores=cores: cores)
        out = str(tmp_path / str(cores))
        assert main(["train", sample_dataset, "--bits", "12", "--passes", "1", "--workers", "3", "--out", out]) == 0
        assert (len(threads), len(set(threads))) == (3, cores)
        weights.append(load_model(out).weights.tobytes())
    assert weights[0] == weights[1]
