"""A real S3 server on loopback, with a new bucket for each test."""

import uuid

import pytest

from deploy.flink import seaweed


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    pytest.importorskip("s3fs", reason='needs `pip install ".[s3]"`')
    if not seaweed.is_installed():
        pytest.skip(seaweed.HOW_TO_INSTALL)
    server = seaweed.Server(tmp_path_factory.mktemp("seaweedfs"))
    yield server
    server.stop()


@pytest.fixture
def s3_bucket(s3_server, monkeypatch):
    """Its URL. The environment has the server's endpoint and keys."""
    for name, value in s3_server.environment.items():
        monkeypatch.setenv(name, value)
    pytest.importorskip("s3fs").S3FileSystem.clear_instance_cache()
    return s3_server.make_bucket(f"bucket-{uuid.uuid4().hex[:8]}")
