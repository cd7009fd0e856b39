"""The installed rulesel as a package for workers, whether it was installed from a checkout or from a wheel."""

import base64
import hashlib
import importlib.metadata
import importlib.util
import json
import re
import sys
import sysconfig
import zipfile
from pathlib import Path

from rulesel_core import __version__
from rulesel_core.base.errors import UsageError

_PACKAGES = ("rulesel_core", "pipelines", "rulesel")
_ROOT = Path(__file__).parents[2]
_NEWEST_ON_WORKERS = {b"GLIBC_2": 36, b"GLIBCXX_3.4": 30, b"CXXABI_1.3": 13}
"""What the C and C++ libraries of Beam's worker image offer at the least (Debian 12)."""


def package_for_workers(folder: Path, cloud_storage: bool, processor: str = "x86_64") -> Path:
    """Write a wheel of the kernels as they are compiled here, or the sources if workers could not load those."""
    files = _installed_files()
    requirements = _requirements(cloud_storage)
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


def _requirements(cloud_storage: bool) -> list[str]:
    """Without Beam, which the workers have; VW at this very version, since its models travel between machines."""
    try:
        declared = importlib.metadata.requires("rulesel") or []
    except importlib.metadata.PackageNotFoundError:
        declared = _declared_in_checkout()
    wanted = ("", 'extra == "gcs"') if cloud_storage else ("",)
    return [
        *(
            requirement.strip()
            for requirement, _, marker in (line.partition(";") for line in declared)
            if marker.strip() in wanted and not requirement.startswith(("apache-beam", "vowpalwabbit"))
        ),
        f"vowpalwabbit=={importlib.metadata.version('vowpalwabbit')}",
    ]


def _declared_in_checkout() -> list[str]:
    if not (_ROOT / "pyproject.toml").exists() or importlib.util.find_spec("tomllib") is None:
        raise UsageError("rulesel is not installed, so it cannot be sent to workers. Run `pip install .` first.")
    project = importlib.import_module("tomllib").loads((_ROOT / "pyproject.toml").read_text())["project"]
    return [*project["dependencies"], *(f'{line}; extra == "gcs"' for line in project["optional-dependencies"]["gcs"])]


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
