"""What `local-cluster` fetches once: Flink, Beam's jar, and for isolated workers a Python that has only Beam."""

import fcntl
import os
import shutil
import subprocess
import sys
import zipfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rulesel" / "flink"
_MANIFEST = "Manifest-Version: 1.0\nMain-Class: org.apache.beam.runners.flink.FlinkJobServerDriver\n"


def say(message: str) -> None:
    print(f"local-cluster: {message}", file=sys.stderr)


def jars(beam: str) -> Path:
    """A folder with `job-server.jar`, and in `lib` Flink without Beam, as users' clusters have it."""
    recipe = "".join((HERE / name).read_text() for name in ("pom.xml", "AdaptBeam.java"))
    return _made_once(f"jars-{beam}", recipe, lambda folder: _fetch_jars(beam, folder))


def bare_python(python: str, beam: str) -> Path:
    """A folder with a `venv` that has only Beam, and the `wheels` that stand in for a package index."""
    ask = "import platform; from pipelines.runners.staging import worker_requirements; "
    ask += "print(platform.python_version(), *worker_requirements(['s3']), sep='\\n')"
    version, *requirements = subprocess.check_output([python, "-I", "-c", ask], text=True).splitlines()

    def fetch(folder: Path) -> None:
        say("Making a Python environment that has only Beam (once).")
        pip = [str(folder / "venv/bin/python"), "-m", "pip", "--quiet", "--disable-pip-version-check"]
        for command in (
            [python, "-m", "venv", "venv"],
            [*pip, "wheel", "--wheel-dir=wheels", *requirements],
            [*pip, "install", "--no-index", "--find-links=wheels", f"apache-beam=={beam}"],
        ):
            _run(command, folder, "The workers' Python could not be made. Check pip's message above.")

    return _made_once(f"python-{version}-beam-{beam}", " ".join(requirements), fetch)


def _made_once(name: str, recipe: str, make: Callable[[Path], None]) -> Path:
    """And again whenever the `recipe` has changed."""
    folder = CACHE / name
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (made := folder / "made-from").exists() or made.read_text() != recipe:
            made.unlink(missing_ok=True)
            make(folder)
            made.write_text(recipe)
    return folder


def _run(command: list[str], folder: Path, failure: str) -> None:
    if subprocess.run(command, cwd=folder, stdout=sys.stderr).returncode:
        raise RuntimeError(failure)


def _fetch_jars(beam: str, folder: Path) -> None:
    if not shutil.which("mvn"):
        raise RuntimeError("There is no `mvn`. Install Maven, which fetches Flink once.")
    say(f"Resolving the Flink runner of Beam {beam} with Maven (180 MB, once).")
    shutil.rmtree(folder / "lib", ignore_errors=True)
    shutil.copy(HERE / "pom.xml", folder)
    maven = ["mvn", "-B", "-q", "dependency:copy-dependencies", "-DincludeScope=runtime", "-DoutputDirectory=lib"]
    _run([*maven, f"-Dbeam.version={beam}"], folder, "Maven could not resolve the runner. Check its message above.")
    with zipfile.ZipFile(next(folder.glob("lib/beam-vendor-grpc-*.jar"))) as jar:
        entry = next(name for name in jar.namelist() if name.endswith("/NettyServerBuilder.class"))
    builder = entry.removesuffix(".class").replace("/", ".")
    _run(
        ["java", "-cp", "lib/*", str(HERE / "AdaptBeam.java"), builder, "adapted.jar"],
        folder,
        "Beam's servers could not be confined to loopback. See above; this needs a full JDK, version 11 or 17.",
    )
    runner = [jar for jar in sorted(folder.glob("lib/*.jar")) if not jar.name.startswith("flink-runtime-web")]
    _merge([folder / "adapted.jar", *runner], folder / "job-server.jar")
    for path in folder.glob("lib/beam-*.jar"):
        path.unlink()


def _merge(sources: list[Path], target: Path) -> None:
    """As Beam makes its own job-server jar: of equal names the first counts, but lists of services are joined."""
    services: dict[str, list[bytes]] = defaultdict(list)
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as merged:
        merged.writestr("META-INF/MANIFEST.MF", _MANIFEST)
        for source in sources:
            with zipfile.ZipFile(source) as jar:
                for name in jar.namelist():
                    if name.startswith("META-INF/services/") and not name.endswith("/"):
                        services[name].append(jar.read(name))
                    elif name not in merged.NameToInfo and not name.endswith(("/", ".SF", ".RSA", ".DSA")):
                        merged.writestr(name, jar.read(name))
        for name, lists in services.items():
            merged.writestr(name, b"\n".join(lists))
