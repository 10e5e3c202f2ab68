package source

import (
	"fmt"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/record"
)

func TestPartitionsAreTypedAsDuckDBDoes(t *testing.T) {
	for _, folders := range []string{
		"z=1/a=x z=-20/a=y%2Fz%zz+", "k=1 k=NULL k=null k=__HIVE_DEFAULT_PARTITION__", "k=x k=NULL k= k=__HIVE_DEFAULT_PARTITION__ k=%5F_HIVE_DEFAULT_PARTITION__",
		"k=01 k=12", "k=1 k=", "k=1.5 k=2", "k=2024-02-29 k=2024-1-2", "k=2024-11-11 k=2024-13-11", "k=2024-01-01T10:00:00 k=2024-01-02",
		"k=2024-01-01%2010%3A00%3A00", "k=1111111111111111111 k=9999999999999999999", "k=NULL", "k=1/k=2", "V=7 V=8", "k=1 j=1", "k=1 .", "k=a=b", "a%20b=1",
	} {
		t.Run(folders, func(t *testing.T) {
			x := newFixture(t)
			for i, folder := range strings.Fields(folders) {
				x.copyTo(folder+"/n=1.parquet", fmt.Sprint("SELECT 'x' v, ", i, " w"), smallGroups)
			}
			x.agree(nil, x.direct("read_parquet", nil))
		})
	}
}

func TestPartitionOptions(t *testing.T) {
	x := newFixture(t)
	x.copyTo("t", "SELECT i AS file_index, i j, i % 2 AS year, 'c' || i % 3 AS city FROM range(12) t(i)", "FORMAT parquet, PARTITION_BY (year, city)")
	for _, layout := range []*record.Layout{
		with("filename", "true"), with("filename", "'path'"), with("filename", "false"), with("hive_partitioning", "0"),
		with("hive_types", "{'year': TINYINT}"), with("hive_types_autocast", "false"),
	} {
		x.agree(layout, x.direct("read_parquet", layout))
	}
	x.refuse(with("hive_types", "{'month': 'INT'}"), 100, `"month"`)
	x.refuse(with("filename", "'j'"), 100, `column "j" already`)

	table := x.describe(nil)
	for _, names := range [][]string{{"year", "j", "city"}, {"city"}} {
		got, err := x.read(table, scanOf(table, nil, names...), 100, "%s")
		x.must(err)
		x.equal("the scan", got, "SELECT "+strings.Join(names, ", ")+" "+x.direct("read_parquet", nil))
	}
	year := table.Columns[3]
	if got := table.PartitionValue(table.Files[5], 3); got != "CAST('1' AS BIGINT)" || !year.Partition || year.Distinct != 2 || year.Max != 1 {
		t.Errorf("the last file has %s for %+v", got, year)
	}

	layout := &record.Layout{Columns: declare("j", "int"), Partitions: declare("Year", "smallint", "city", "text")}
	x.agree(layout, `SELECT j::INT j, year::SMALLINT "Year", city `+x.direct("read_parquet", nil))
	x.agree(&record.Layout{Columns: layout.Columns}, "SELECT j::INT j "+x.direct("read_parquet", nil))
	x.refuse(&record.Layout{Columns: layout.Columns, Partitions: declare("city", "date")}, 100, "city=c0", "DATE")
	x.copyTo("t/stray.parquet", "SELECT 1 j", smallGroups)
	x.refuse(layout, 100, "stray.parquet is in no folder Year=")
}

func TestManyPartitionsInOneBatch(t *testing.T) {
	x := newFixture(t)
	x.copyTo("t", "SELECT i, i AS k FROM range(70) t(i)", "FORMAT parquet, PARTITION_BY k")
	table := x.describe(nil)
	got, err := x.read(table, scanOf(table, nil, "k"), 1<<20, "%s")
	x.must(err)
	x.equal("the scan", got, "SELECT k "+x.direct("read_parquet", nil))
}
