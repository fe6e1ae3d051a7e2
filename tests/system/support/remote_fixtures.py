"""The servers of `support.remote` as fixtures, each over the lab's backing."""

import pytest

from support.process import BUILD_DIR
from support.remote import CLIENT_ENVIRONMENT, HttpServer, S3Server, install_s3rver


@pytest.fixture
def remote(lab, monkeypatch):
    """A function that starts a server of the given class, until the test ends."""
    for name, value in CLIENT_ENVIRONMENT.items():
        monkeypatch.setenv(name, value)

    def start(kind):
        served = install_s3rver(BUILD_DIR / ".s3rver") if kind is S3Server else lab.backing
        return lab.cleanup.enter_context(kind(lab.dir / kind.__name__, served))

    return start


@pytest.fixture
def http(remote):
    return remote(HttpServer)


@pytest.fixture
def s3(remote):
    return remote(S3Server)
