"""The Go test starts a cluster, and names it in the environment."""

import os
import random
import subprocess

import pytest


@pytest.fixture
def folder(request):
    """A folder of the test's own, which belongs to the user etl."""
    return f"/user/etl/{request.node.module.__name__}/{request.node.name}"


@pytest.fixture(scope="session")
def data():
    """More than two blocks of 1 MiB, and no whole number of checksum chunks."""
    return random.Random(1).randbytes(2_500_001)


@pytest.fixture(scope="session")
def fallow():
    def run(*args, stdin=None):
        command = [os.environ["FALLOW"], *args]
        return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, check=True).stdout

    return run
