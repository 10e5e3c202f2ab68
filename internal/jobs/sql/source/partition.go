package source

import (
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/record"
)

const (
	defaultPartition = "__HIVE_DEFAULT_PARTITION__"
	// maxForms is more than there are ways to write the numbers or the dates of one column.
	maxForms = 64
)

var (
	escaped = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)
	digits  = regexp.MustCompile(`[1-9]\d*`)
)

func unescape(s string) string {
	return escaped.ReplaceAllStringFunc(s, func(code string) string {
		b, _ := strconv.ParseUint(code[1:], 16, 8)
		return string([]byte{byte(b)})
	})
}

// folders returns the key=value folders of a path, as they are written. Of two with
// one key, DuckDB takes the outer.
func folders(file string) map[string]string {
	values := map[string]string{}
	for _, name := range slices.Backward(strings.Split(path.Dir(file), "/")) {
		if key, value, ok := strings.Cut(name, "="); ok && key != "" && !strings.ContainsAny(name, "?\n") && !strings.Contains(value, "=") {
			values[key] = value
		}
	}
	return values
}

// folder returns the value of a key in a path. The key may differ in case or in escapes,
// as a declared one does from what Hive writes.
func folder(file, key string) (string, bool) {
	values := folders(file)
	if value, ok := values[key]; ok {
		return value, true
	}
	for _, k := range slices.Sorted(maps.Keys(values)) {
		if fold(unescape(k)) == fold(key) {
			return values[k], true
		}
	}
	return "", false
}

func isNull(value, typ string) bool {
	return value == defaultPartition || typ != "VARCHAR" && (value == "" || strings.EqualFold(value, "NULL"))
}

// constant returns the SQL of an output that comes from a file's path.
func constant(o *record.Scan_Output, file string) string {
	if o.GetPath() {
		return cast(duck.Literal(file), o.Type)
	}
	value, ok := folder(file, o.GetFolder())
	if !ok || isNull(value, o.Type) {
		return cast("NULL", o.Type)
	}
	return cast(duck.Literal(unescape(value)), o.Type)
}

// describePaths adds the columns that come from the files' paths.
func (v *survey) describePaths(layout *record.Layout, files []File) error {
	if err := v.addFilename(); err != nil {
		return err
	}
	partitions, err := v.resolve(layout.GetPartitions())
	if err == nil && len(partitions) == 0 && (!v.scan.Declared || v.options.has("hive_partitioning")) {
		partitions, err = v.detectPartitions(files)
	}
	if err != nil {
		return err
	}
	for _, p := range partitions {
		column, err := v.describePartition(p)
		if err != nil {
			return err
		}
		origin := &record.Scan_Output{Type: p.Type, Origin: &record.Scan_Output_Folder{Folder: p.Name}}
		if i := v.index(p.Name); i >= 0 { // the folder outranks what the files hold
			column.Name = v.Columns[i].Name
			v.Columns[i], v.origins[i] = column, origin
		} else {
			v.Columns, v.origins = append(v.Columns, column), append(v.origins, origin)
		}
	}
	return nil
}

func (t *Table) index(name string) int {
	return slices.IndexFunc(t.Columns, func(c Column) bool { return fold(c.Name) == fold(name) })
}

func (v *survey) addFilename() error {
	name := v.text("filename", "")
	if name != "" && !strings.HasPrefix(v.options["filename"], "'") {
		if name = "filename"; !v.flag("filename", false) {
			return nil
		}
	}
	if name == "" {
		return nil
	} else if v.index(name) >= 0 {
		return invalid("%s has a column %q already; give the path another name, as in filename='path'", v.root, name)
	}
	v.Columns = append(v.Columns, Column{Name: name, Type: "VARCHAR", Partition: true, Width: width("VARCHAR", float64(len(v.root))), Distinct: float64(len(v.Files))})
	v.origins = append(v.origins, &record.Scan_Output{Type: "VARCHAR", Origin: &record.Scan_Output_Path{Path: true}})
	return nil
}

func (v *survey) detectPartitions(files []File) ([]duck.Column, error) {
	asked := v.options.has("hive_partitioning") || v.options.has("hive_types")
	if !v.flag("hive_partitioning", true) || len(files) == 0 {
		return nil, nil
	}
	keys, values := slices.Sorted(maps.Keys(folders(files[0].Path))), map[string]map[string]bool{}
	for _, key := range keys {
		values[key] = map[string]bool{}
	}
	for _, f := range files {
		found := folders(f.Path)
		if !slices.Equal(keys, slices.Sorted(maps.Keys(found))) {
			if asked {
				return nil, invalid("%s and %s are not in folders with the same keys, which hive_partitioning needs", files[0].Path, f.Path)
			}
			return nil, nil
		}
		for key, value := range found {
			values[key][value] = true
		}
	}
	given, err := v.hiveTypes()
	if err != nil {
		return nil, err
	}
	autocast := v.flag("hive_types_autocast", true)
	columns := make([]duck.Column, len(keys))
	for i, key := range keys {
		columns[i] = duck.Column{Name: key, Type: "VARCHAR"}
		if typ, ok := given[fold(key)]; ok {
			columns[i].Type = typ
			delete(given, fold(key))
		} else if autocast {
			if columns[i].Type, err = v.detectType(slices.Sorted(maps.Keys(values[key]))); err != nil {
				return nil, err
			}
		}
	}
	if len(given) > 0 {
		return nil, invalid("hive_types names %q, which is not the key of a folder of %s", slices.Min(slices.Collect(maps.Keys(given))), files[0].Path)
	}
	return columns, nil
}

func (v *survey) hiveTypes() (map[string]string, error) {
	if !v.options.has("hive_types") {
		return nil, nil
	}
	columns, err := v.typesOf("hive_types")
	types := map[string]string{}
	for _, c := range columns {
		types[fold(c.Name)] = c.Type
	}
	return types, err
}

// typesOf returns the columns of an option such as {'a': 'INTEGER', 'b': DATE}.
func (v *survey) typesOf(option string) ([]duck.Column, error) {
	empty, err := v.emptyFile()
	if err != nil {
		return nil, err
	}
	columns, err := v.session.Describe(v.ctx, "FROM "+call("read_csv", []string{empty}, options{"auto_detect": "false", "columns": v.options[option]}))
	if err != nil {
		return nil, fmt.Errorf("the option %s: %w", option, relabel(err))
	}
	return columns, nil
}

// detectType has DuckDB type folders with one value of each form.
func (v *survey) detectType(values []string) (string, error) {
	const key = "fallow_partition"
	base, forms := v.local(), map[string]bool{}
	var stubs []string
	for _, value := range values {
		form := digits.ReplaceAllStringFunc(value, func(run string) string { return strings.Repeat("1", len(run)) })
		if forms[form] {
			continue
		}
		name := key + "=" + value
		if forms[form] = true; len(forms) > maxForms || len(name) > 255 || strings.ContainsAny(value, `*[\`) {
			return "VARCHAR", nil
		}
		stubs = append(stubs, filepath.Join(base, name, "stub"))
		if err := os.MkdirAll(filepath.Join(base, name), 0o700); err != nil {
			return "", err
		} else if err := os.WriteFile(stubs[len(stubs)-1], nil, 0o600); err != nil {
			return "", err
		}
	}
	columns, err := v.session.Describe(v.ctx, "SELECT "+key+" FROM read_csv("+duck.List(stubs)+", auto_detect = false, columns = {'stub': 'VARCHAR'}, hive_partitioning = true)")
	if err != nil {
		return "", relabel(err, base, v.root)
	}
	if _, found, err := v.misfit(values, columns[0].Type); found || err != nil {
		return "VARCHAR", err
	}
	return columns[0].Type, nil
}

// misfit finds a folder's value that is not of a type.
func (v *survey) misfit(values []string, typ string) (string, bool, error) {
	var texts []string
	for _, value := range values {
		if text := unescape(value); !isNull(value, typ) {
			if strings.ToValidUTF8(text, "") != text || strings.Contains(text, "\x00") {
				return value, true, nil
			}
			texts = append(texts, text)
		}
	}
	if len(texts) == 0 || typ == "VARCHAR" {
		return "", false, nil
	}
	rows, err := v.session.Query(v.ctx, "SELECT v FROM unnest("+duck.List(texts)+") t(v) WHERE TRY_CAST(v AS "+typ+") IS NULL LIMIT 1")
	if err != nil || len(rows) == 0 {
		return "", false, relabel(err)
	}
	return rows[0][0].(string), true, nil
}

// describePartition checks that every file has a value for a column.
func (v *survey) describePartition(p duck.Column) (Column, error) {
	c, seen, length := Column{Name: p.Name, Type: p.Type, Partition: true}, map[string]bool{}, 0
	for _, f := range v.Files {
		value, ok := folder(f.Path, p.Name)
		if !ok {
			return c, invalid("%s is in no folder %s=VALUE, and the table is partitioned by %[2]s; move it into one", f.Path, p.Name)
		} else if seen[value] {
			continue
		}
		seen[value], length = true, length+len(value)
		if x, ok := Ordinal(p.Type, unescape(value)); ok {
			c.include(x, x)
		}
	}
	c.Distinct, c.Width = float64(len(seen)), width(p.Type, float64(length/max(len(seen), 1)))
	value, found, err := v.misfit(slices.Sorted(maps.Keys(seen)), p.Type)
	if found {
		err = invalid("%s has a folder %s=%s, whose value is not of type %s", v.root, p.Name, value, p.Type)
	}
	return c, err
}

// include widens the column's range.
func (c *Column) include(low, high float64) {
	if c.Ranged {
		low, high = min(low, c.Min), max(high, c.Max)
	}
	c.Min, c.Max, c.Ranged = low, high, true
}
