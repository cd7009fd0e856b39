"""The container files are checked against schemas and a linter. Nothing here builds or runs an image."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys

import pytest
import yaml

from tests.helpers import CHECKOUT

DEPLOY = CHECKOUT / "deploy"


def run_checker(name, *arguments):
    program = shutil.which(name, path=os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]))
    if program is None:
        pytest.skip(f'needs {name}: `pip install ".[test-cloud]"`')
    checked = subprocess.run([program, *arguments], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_dockerfile_passes_the_linter():
    # DL3006 wants a tag in each FROM; the launcher's is in its ARG.
    run_checker("hadolint", "--ignore", "DL3006", DEPLOY / "Dockerfile")


def test_compose_file_fits_its_schema():
    run_checker("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "flink/compose.yaml")


def test_compose_publishes_on_loopback_only():
    services = yaml.safe_load((DEPLOY / "flink/compose.yaml").read_text())["services"].values()
    assert {port.split(":")[0] for service in services for port in service.get("ports", [])} == {"127.0.0.1"}


def test_kubernetes_objects_fit_their_schemas():
    checker = pytest.importorskip("kubernetes_validate", reason='needs `pip install ".[test-cloud]"`')
    for resource in yaml.safe_load_all((DEPLOY / "flink/kubernetes.yaml").read_text()):
        checker.validate(resource, "1.35", strict=True)


def test_every_file_names_the_same_beam():
    files = ["Dockerfile", "flink/compose.yaml", "flink/kubernetes.yaml", "flink/local-cluster"]
    versions = [set(re.findall(r"\b2\.\d\d\.\d\b", (DEPLOY / name).read_text())) for name in files]
    assert versions == [set(re.findall(r"apache-beam==([\d.]+)", (DEPLOY.parent / "pyproject.toml").read_text()))] * 4


def test_template_metadata_is_what_the_service_takes():
    dataflow = pytest.importorskip("google.cloud.dataflow", reason='needs `pip install ".[dataflow]"`')
    metadata = dataflow.TemplateMetadata.from_json((DEPLOY / "dataflow/metadata.json").read_text())
    assert [parameter.name for parameter in metadata.parameters if not parameter.is_optional] == [
        "train",
        "langs",
        "out",
    ]


def test_template_parameters_become_a_command():
    values = {"train": "gs://b/one gs://b/two", "langs": "fr-en", "out": "gs://b/out", "options": "--top 3"}
    for parameter in json.loads((DEPLOY / "dataflow/metadata.json").read_text())["parameters"]:
        if parameter["name"] in values:
            assert all(re.fullmatch(pattern, values[parameter["name"]]) for pattern in parameter.get("regexes", []))
    command = runpy.run_path(DEPLOY / "dataflow/template.py")["command"]
    assert command([*(f"--{name}={value}" for name, value in values.items()), "--region=r"]) == [
        *("generate", "--train", "gs://b/one", "gs://b/two", "--top", "3"),
        *("--langs=fr-en", "--out=gs://b/out", "--region=r"),
    ]
