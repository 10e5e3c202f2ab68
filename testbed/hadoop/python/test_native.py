"""hdfs-native, the Rust client, which finds the cluster and its token as Java does."""

import json

import pytest
from hdfs_native import Client, WriteOptions

SMALL_BLOCKS = WriteOptions(block_size=1 << 20)


@pytest.fixture(scope="module")
def hdfs():
    return Client()


def test_write(hdfs, fallow, folder, data):
    with hdfs.create(f"{folder}/f", SMALL_BLOCKS) as f:
        f.write(data)
    assert fallow("fs", "cat", f"{folder}/f") == data
    info = hdfs.get_file_info(f"{folder}/f")
    assert (info.length, info.blocksize, info.owner) == (len(data), 1 << 20, "etl")


def test_read(hdfs, fallow, folder, data):
    fallow("fs", "put", "--block-size", "1MiB", "-", f"{folder}/f", stdin=data)
    with hdfs.read(f"{folder}/f") as f:
        assert f.read() == data
        assert f.read_range(1_048_000, 1001) == data[1_048_000:1_049_001]


def test_append_and_hsync(hdfs, fallow, folder, data):
    with hdfs.create(f"{folder}/f", SMALL_BLOCKS) as f:
        f.write(data[:777])
        f.hsync()
        assert fallow("fs", "cat", f"{folder}/f") == data[:777]
        f.write(data[777:1001])
    with hdfs.append(f"{folder}/f") as f:
        f.write(data[1001:])
    assert fallow("fs", "cat", f"{folder}/f") == data


def test_names_and_attributes(hdfs, fallow, folder):
    hdfs.mkdirs(f"{folder}/a/b", create_parent=True)
    with hdfs.create(f"{folder}/a/f") as f:
        f.write(b"hello")
    hdfs.rename(f"{folder}/a/f", f"{folder}/a/b/g")
    hdfs.set_permission(f"{folder}/a/b/g", 0o600)
    hdfs.set_times(f"{folder}/a/b/g", 1_600_000_000_000, 1_600_000_000_000)
    assert hdfs.set_replication(f"{folder}/a/b/g", 2)

    listed = sorted(s.path for s in hdfs.list_status(folder, recursive=True))
    assert listed == [f"{folder}/a", f"{folder}/a/b", f"{folder}/a/b/g"]
    summary = hdfs.get_content_summary(folder)
    assert (summary.file_count, summary.directory_count, summary.length) == (1, 3, 5)
    assert hdfs.get_file_info(f"{folder}/a/b/g").modification_time == 1_600_000_000_000
    stat = json.loads(fallow("fs", "stat", "--json", f"{folder}/a/b/g"))
    assert (int(stat["mode"], 8), stat["replicas"]) == (0o600, 2)

    assert hdfs.delete(f"{folder}/a", recursive=True)
    assert not hdfs.delete(f"{folder}/a")


def test_errors(hdfs, folder):
    hdfs.create(f"{folder}/f").close()
    with pytest.raises(FileExistsError):
        hdfs.create(f"{folder}/f")
    with pytest.raises(FileNotFoundError):
        hdfs.read(f"{folder}/missing")
    with pytest.raises(Exception, match="permission denied"):
        hdfs.mkdirs("/forbidden")
