package compile

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/jobs/sql/source"
	"github.com/fallow/fallow/internal/record"
)

// constant works out the value of a partition once, so that the folder which is replaced
// is the one that is written, even for current_date.
func (c *compilation) constant(ctx context.Context, value script.Text, typ string) (string, error) {
	b, err := c.bindQuery(ctx, value.Wrap("SELECT CAST(CAST(", " AS "+typ+") AS VARCHAR)"))
	if err != nil {
		return "", err
	} else if len(b.relations) > 0 {
		return "", value.Errorf(0, "a value in PARTITION cannot come from a table; leave it out, and have the query give it")
	}
	rows, err := c.session.Query(ctx, b.text.String())
	if err != nil {
		return "", located(b.text, err)
	} else if len(rows) != 1 || len(rows[0]) != 1 {
		return "", value.Errorf(0, "this is not one value")
	}
	if text, known := rows[0][0].(string); known {
		return "CAST(" + duck.Literal(text) + " AS " + typ + ")", nil
	}
	return "CAST(NULL AS " + typ + ")", nil
}

// foldersOf returns the folder that rows with all those values are written to, and any
// others that have such rows.
func (c *compilation) foldersOf(ctx context.Context, t *record.Table, fixed map[*record.Column]string) ([]string, error) {
	keys := t.Layout.Partitions
	if len(keys) == 0 {
		return []string{t.Location}, nil
	}
	below, err := c.folderName(ctx, keys, fixed)
	if err != nil {
		return nil, err
	}
	files, err := c.list(t.Location)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	dirs := []string{path.Join(t.Location, below)}
	_, wanted := source.PartitionOf(t.Location, dirs[0], keys)
	for _, f := range files {
		if dir, values := source.PartitionOf(t.Location, path.Dir(f.Path), keys); dir != "" && values == wanted && !slices.Contains(dirs, dir) {
			dirs = append(dirs, dir)
		}
	}
	return dirs, nil
}

// folderName has DuckDB write a row to a partition, and returns where that has gone.
func (c *compilation) folderName(ctx context.Context, keys []*record.Column, fixed map[*record.Column]string) (below string, err error) {
	dir, err := os.MkdirTemp(c.dir, "")
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	var items []string
	for _, key := range keys {
		items = append(items, fixed[key]+" AS "+duck.Name(key.Name))
	}
	err = c.session.Exec(ctx, "COPY (SELECT "+strings.Join(items, ", ")+") TO "+duck.Literal(dir)+" (FORMAT csv, WRITE_PARTITION_COLUMNS, "+partitionBy(keys)+")")
	if err != nil {
		return "", err
	}
	err = filepath.WalkDir(dir, func(local string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			below = filepath.Dir(local[len(dir):])
		}
		return err
	})
	if err == nil && strings.Count(below, "/") != len(keys) {
		err = errors.New("DuckDB has not written the partition's folder; this is a fault in Fallow")
	}
	return below, err
}

func partitionBy(keys []*record.Column) string {
	names := make([]string, len(keys))
	for i, key := range keys {
		names[i] = key.Name
	}
	return "PARTITION_BY (" + nameList(names) + ")"
}
