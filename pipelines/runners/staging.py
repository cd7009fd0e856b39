"""The installed rulesel as a package for workers, whether it was installed from a checkout or from a wheel."""

import base64
import hashlib
import importlib.metadata
import json
import re
import sys
import sysconfig
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path

from pipelines.runners.s3_settings import adopt, s3_settings
from rulesel_core import __version__
from rulesel_core.base.errors import UsageError

S3_SETTINGS = "pipelines.runners.sent_s3_settings"
"""A module that only the workers' package has. They import it as they start."""

_PACKAGES = ("rulesel_core", "pipelines", "rulesel")
_ROOT = Path(__file__).parents[2]
_NEWEST_ON_WORKERS = {b"GLIBC_2": 36, b"GLIBCXX_3.4": 30, b"CXXABI_1.3": 13}
"""What the C and C++ libraries of Beam's worker image offer at the least (Debian 12)."""


def package_for_workers(folder: Path, extras: Collection[str], processor: str = "x86_64") -> Path:
    """Write a wheel of the kernels as they are compiled here, or the sources if workers could not load those."""
    files = _installed_files()
    if "s3" in extras:
        call = f"from {adopt.__module__} import adopt\n\nadopt({s3_settings()!r})\n"
        files[f"{S3_SETTINGS.replace('.', '/')}.py"] = call.encode()
    requirements = worker_requirements(extras)
    kernels = [data for name, data in files.items() if name.endswith((".so", ".pyd"))]
    if sysconfig.get_platform() == f"linux-{processor}" and all(map(_loads_on_workers, kernels)):
        return _wheel(folder, files, requirements, processor)
    return _sources(folder, files, requirements)


def _installed_files() -> dict[str, bytes]:
    compiled = (".so", ".pyd")
    return {
        path.relative_to(_ROOT).as_posix(): path.read_bytes()
        for package in _PACKAGES
        for path in sorted((_ROOT / package).rglob("*"))
        if path.is_file()
        and path.suffix not in (".pyc", ".cpp")
        and (path.suffix not in compiled or path.name.endswith(sysconfig.get_config_var("EXT_SUFFIX")))
    }


def _loads_on_workers(kernel: bytes) -> bool:
    return b"libc.musl" not in kernel and all(
        int(needed) <= newest
        for library, newest in _NEWEST_ON_WORKERS.items()
        for needed in re.findall(re.escape(library) + rb"\.(\d+)", kernel)
    )


def worker_requirements(extras: Collection[str]) -> list[str]:
    """Beam at this very version, which workers insist on, and VW too, since its models travel between machines."""
    pinned = ("apache-beam", "vowpalwabbit")
    return [
        *dict.fromkeys(line for line in _declared(extras) if not line.startswith(pinned)),
        *(f"{name}=={importlib.metadata.version(name)}" for name in pinned),
    ]


def _declared(extras: Collection[str]) -> Iterator[str]:
    """A checkout's own file comes first, since it may have changed after `pip install --editable`."""
    if (_ROOT / "pyproject.toml").exists():
        toml = importlib.import_module("tomllib" if sys.version_info >= (3, 11) else "tomli")
        project = toml.loads((_ROOT / "pyproject.toml").read_text("utf-8")).get("project", {})
        if project.get("name") == "rulesel":
            yield from project["dependencies"]
            yield from (line for extra in extras for line in project["optional-dependencies"][extra])
            return
    try:
        lines = importlib.metadata.requires("rulesel") or []
    except importlib.metadata.PackageNotFoundError:
        raise UsageError(
            "rulesel is not installed, so it cannot be sent to workers. Run `pip install .` first."
        ) from None
    for line in lines:
        marked = re.fullmatch(r"""(.*?) *(?:;| and) *extra == ["'](.*)["']""", line)
        if not marked or marked[2] in extras:
            yield marked[1] if marked else line


def _wheel(folder: Path, files: dict[str, bytes], requirements: list[str], processor: str) -> Path:
    python = f"cp{sys.version_info.major}{sys.version_info.minor}"
    tag = f"{python}-{python}-linux_{processor}"
    info = f"rulesel-{__version__}.dist-info"
    metadata = ["Metadata-Version: 2.1", "Name: rulesel", f"Version: {__version__}"]
    files = {
        **files,
        f"{info}/METADATA": "\n".join([*metadata, *(f"Requires-Dist: {line}" for line in requirements), ""]).encode(),
        f"{info}/WHEEL": f"Wheel-Version: 1.0\nGenerator: rulesel\nRoot-Is-Purelib: false\nTag: {tag}\n".encode(),
    }
    record = [
        f"{name},sha256={base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip('=')},{len(data)}\n"
        for name, data in files.items()
    ]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()
    return _zip(folder / f"rulesel-{__version__}-{tag}.whl", files)


def _sources(folder: Path, files: dict[str, bytes], requirements: list[str]) -> Path:
    project = f"""\
[build-system]
requires = ["setuptools>=69", "Cython>=3.1,<4"]
build-backend = "setuptools.build_meta"
[project]
name = "rulesel"
version = "{__version__}"
dependencies = {json.dumps(requirements)}
[tool.setuptools.packages.find]
include = {json.dumps([f"{package}*" for package in _PACKAGES])}
[tool.setuptools.package-data]
"*" = ["*"]
"""
    files = {name: data for name, data in files.items() if not name.endswith((".so", ".pyd"))}
    files.update({"setup.py": files["pipelines/runners/setup.py.in"], "pyproject.toml": project.encode()})
    top = f"rulesel-{__version__}"
    return _zip(folder / f"{top}.zip", {f"{top}/{name}": data for name, data in files.items()})


def _zip(path: Path, files: dict[str, bytes]) -> Path:
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)  # undated, so that equal files give an equal archive
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return path
