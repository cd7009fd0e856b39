"""An installed rulesel works with no checkout near it. Its dependencies come as a user's would: newest in range."""

import importlib.metadata
import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from rulesel_core import __version__
from tests.helpers import CHECKOUT
from tests.helpers.loopback_guard import GUARD, installer_environment

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def source_copy(tmp_path_factory):
    """The checkout without anything that was built or installed in it."""
    ignored = [line.strip("/") for line in (CHECKOUT / ".gitignore").read_text().split()]
    copy = tmp_path_factory.mktemp("source") / "rulesel"
    return shutil.copytree(CHECKOUT, copy, symlinks=True, ignore=shutil.ignore_patterns(".git", *ignored))


@pytest.fixture(scope="module")
def built_wheel(source_copy, tmp_path_factory):
    """What `make dist` builds from the source archive. Not optimised, as that is slow to compile."""
    if sys.platform != "linux":
        pytest.skip("builds a manylinux wheel")
    checkout = shutil.copytree(source_copy, tmp_path_factory.mktemp("dist") / "rulesel", symlinks=True)
    environment = {**installer_environment(), "CXXFLAGS": "-O0"}
    subprocess.run(["make", "dist", f"PYTHONS={sys.executable}"], cwd=checkout, env=environment, check=True)
    wheel, archive = sorted((checkout / "dist").iterdir())
    assert "-manylinux" in wheel.name and archive.name == f"rulesel-{__version__}.tar.gz"
    return wheel


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    yield folder
    shutil.rmtree(folder)


def install(environment, requirement, **variables):
    variables = {**installer_environment(), "CXXFLAGS": "-O0", "PYTHONPATH": "", **variables}
    pip = [environment / "bin/pip", "--quiet"]
    subprocess.run([*pip, "uninstall", "--yes", "rulesel"], cwd=environment, env=variables, check=True)
    assert not (environment / "bin/rulesel").exists()
    subprocess.run([*pip, "install", "--no-compile", requirement], cwd=environment, env=variables, check=True)


def check_whole_job(environment, folder):
    def run(program, *words):
        variables = {**os.environ, "PYTHONPATH": str(GUARD), "PATH": str(environment / "bin")}  # so no compiler
        command = [environment / "bin" / program, *words]
        return subprocess.run(command, cwd=folder, env=variables, stdout=subprocess.PIPE, text=True, check=True).stdout

    sample = run("python", "-c", "import rulesel, rulesel_core.sample as sample; print(sample.FOLDER)").strip()
    assert sample.startswith(str(environment))
    run("rulesel", "demo", "--out", "job")
    scores = json.loads(run("rulesel", "evaluate", "job/model", "job/dataset", "--split", "dev", "--json"))
    assert scores["accuracy"] > scores["most_frequent_accuracy"]


def test_wheel_holds_every_file_of_the_packages_and_every_kernel(built_wheel, source_copy):
    with zipfile.ZipFile(built_wheel) as wheel:
        names = set(wheel.namelist())
    sources = {
        path.relative_to(source_copy).as_posix()
        for package in ("rulesel", "rulesel_core", "pipelines")
        for path in (source_copy / package).rglob("*")
        if path.is_file()
    }
    assert sources - names == set()
    compiled = {name.split(".")[0] for name in names if name.endswith(".so")}
    kernels = {name.removesuffix(".pyx") for name in sources if name.endswith(".pyx")}
    assert compiled == kernels | {"rulesel_core/kernels/_cython"}


def test_an_installation_from_a_wheel_stages_itself(built_wheel, tmp_path):
    with zipfile.ZipFile(built_wheel) as wheel:
        wheel.extractall(tmp_path / "site")
        files = [name for name in wheel.namelist() if not name.endswith("/")]  # auditwheel lists folders too
        installed = {name: wheel.read(name) for name in files if ".dist-info/" not in name}
    stage = "import pathlib, pipelines.runners.staging as s; print(s.package_for_workers(pathlib.Path(), ['gcs']))"
    environment = {**os.environ, "PYTHONPATH": f"{tmp_path / 'site'}{os.pathsep}{os.environ['PYTHONPATH']}"}
    name = subprocess.check_output([sys.executable, "-c", stage], cwd=tmp_path, env=environment, text=True).strip()
    with zipfile.ZipFile(tmp_path / name) as staged:
        assert {name: staged.read(name) for name in staged.namelist() if ".dist-info/" not in name} == installed
        metadata = staged.read(f"rulesel-{__version__}.dist-info/METADATA").decode()
    assert "Requires-Dist: gcsfs" in metadata
    assert f"Requires-Dist: apache-beam=={importlib.metadata.version('apache-beam')}" in metadata
    assert installed["pipelines/runners/setup.py.in"] == (CHECKOUT / "setup.py").read_bytes()


def test_the_wheel_needs_no_compiler(environment, built_wheel, tmp_path):
    install(environment, built_wheel, PATH=str(environment / "bin"), PIP_ONLY_BINARY=":all:")
    check_whole_job(environment, tmp_path)


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_run_after_installing_from_a_git_url(environment, source_copy, tmp_path, tmp_path_factory):
    repository = shutil.copytree(source_copy, tmp_path_factory.mktemp("git") / "rulesel", symlinks=True)
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for words in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "--no-gpg-sign", "--message", "All"]):
        subprocess.run([*git, *words], check=True)
    install(environment, f"git+{repository.as_uri()}")
    shutil.rmtree(repository)
    check_whole_job(environment, tmp_path)
