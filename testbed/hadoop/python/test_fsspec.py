"""fsspec, over WebHDFS."""

import json
import os

import fsspec
import pytest


def connect(**login):
    host, port = os.environ["WEBHDFS"].split(":")
    return fsspec.filesystem("webhdfs", host=host, port=int(port), **login)


@pytest.fixture(scope="module")
def fs():
    token = os.environ.get("WEBHDFS_TOKEN")
    return connect(token=token) if token else connect(user="etl")


def test_write_in_several_buffers(fs, fallow, folder, data):
    with fs.open(f"{folder}/f", "wb", block_size=700_000) as f:
        for at in range(0, len(data), 100_001):
            f.write(data[at : at + 100_001])
    assert fallow("fs", "cat", f"{folder}/f") == data
    info = fs.info(f"{folder}/f")
    assert (info["type"], info["size"], info["owner"]) == ("file", len(data), "etl")


def test_read(fs, fallow, folder, data):
    fallow("fs", "put", "--block-size", "1MiB", "-", f"{folder}/f", stdin=data)
    assert fs.cat(f"{folder}/f") == data
    assert fs.cat_file(f"{folder}/f", 1_048_000, 1_049_001) == data[1_048_000:1_049_001]


def test_overwrite_copy_and_checksum(fs, fallow, folder):
    fs.pipe(f"{folder}/f", b"to be replaced")
    before = fs.ukey(f"{folder}/f")
    fs.pipe(f"{folder}/f", b"hello")
    fs.cp_file(f"{folder}/f", f"{folder}/copy")
    assert fallow("fs", "cat", f"{folder}/copy") == b"hello"
    assert fs.ukey(f"{folder}/copy") == fs.ukey(f"{folder}/f") != before


def test_names_and_attributes(fs, fallow, folder):
    odd = f"{folder}/a/k=v 50% + é"
    fs.makedirs(f"{folder}/a/b")
    fs.pipe(f"{folder}/f", b"hello")
    fs.mv(f"{folder}/f", odd)
    fs.chmod(odd, "600")
    fs.set_replication(odd, 2)

    assert fs.ls(f"{folder}/a") == [f"{folder}/a/b", odd]
    assert fs.glob(f"{folder}/*/k=*") == [odd]
    summary = fs.content_summary(folder)
    assert (summary["fileCount"], summary["directoryCount"], summary["length"]) == (1, 3, 5)
    stat = json.loads(fallow("fs", "stat", "--json", odd))
    assert (int(stat["mode"], 8), stat["replicas"]) == (0o600, 2)
    assert fs.home_directory() == "/user/etl"

    fs.rm(f"{folder}/a", recursive=True)
    assert not fs.exists(f"{folder}/a")


def test_errors(fs, folder):
    with pytest.raises(FileNotFoundError):
        fs.info(f"{folder}/missing")
    with pytest.raises(PermissionError):
        fs.mkdir("/forbidden")
