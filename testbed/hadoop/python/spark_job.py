"""Writes and reads partitioned Parquet on hdfs://, twice: in peace, and while leaders die.

Usage: spark_job.py URL FIFO. Part of the way through the second write, and again through
the second read, a task opens FIFO and reads it to the end. The test kills the leader in between.
"""

import sys
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession, functions

ROWS = 40_000
TASKS = 8


def sales(spark: SparkSession) -> DataFrame:
    return spark.range(ROWS, numPartitions=TASKS).selectExpr(
        "id",
        "id * 7 % 1000 AS cents",
        "element_at(array('east', 'north west', 'a/b'), int(id % 3) + 1) AS region",
        "date_add(date'2024-02-28', int(id % 2)) AS day",
    )


def pausing(rows: DataFrame, fifo: Path) -> DataFrame:
    """Returns the same rows, with a pause at one in the middle."""

    def keep(row: int) -> bool:
        if row == ROWS // 2:
            fifo.read_bytes()
        return True

    return rows.filter(functions.udf(keep, "boolean", useArrow=False).asNondeterministic()("id"))


def expect_same(got: DataFrame, want: DataFrame) -> None:
    if sorted(got.select(*want.columns).collect()) != sorted(want.collect()):
        sys.exit("Spark read other rows than it wrote")


def main(url: str, fifo: Path) -> None:
    spark = SparkSession.builder.getOrCreate()
    want = sales(spark)

    want.write.partitionBy("region", "day").parquet(f"{url}/calm")
    got = spark.read.parquet(f"{url}/calm")
    expect_same(got, want)
    expect_same(got.where("region = 'a/b'"), want.where("region = 'a/b'"))

    pausing(want, fifo).write.partitionBy("region", "day").parquet(f"{url}/failover")
    expect_same(pausing(spark.read.parquet(f"{url}/failover"), fifo), want)
    spark.stop()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
