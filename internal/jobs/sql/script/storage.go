package script

import (
	"cmp"
	"maps"
	"strconv"
	"strings"
)

// Two of Hive's formats, which are both CSV to DuckDB.
const (
	delimited = "delimited"
	openCSV   = "opencsv"
)

// A storage is what Hive's clauses say of a table's files.
type storage struct {
	rows, files                      string // the formats of ROW FORMAT and STORED AS
	serdeProperties, tableProperties []property
	nested                           Token
}

type property struct {
	key   string // in lower case
	value Token
}

var (
	// serdes are named by the last part of their class, in lower case.
	serdes = map[string]string{
		"lazysimpleserde": delimited, "multidelimitserde": delimited, "opencsvserde": openCSV,
		"jsonserde": "json", "parquethiveserde": "parquet",
	}
	fileFormats = map[string]string{
		"textfile": delimited, "textinputformat": delimited, "csv": "csv", "jsonfile": "json", "json": "json",
		"parquet": "parquet", "parquetfile": "parquet", "mapredparquetinputformat": "parquet",
	}
	// delimiters are the parts of ROW FORMAT DELIMITED, with the property that each sets.
	delimiters = [][2]string{
		{"FIELDS TERMINATED BY", "field.delim"}, {"ESCAPED BY", "escape.delim"},
		{"COLLECTION ITEMS TERMINATED BY", "collection.delim"}, {"MAP KEYS TERMINATED BY", "mapkey.delim"},
		{"LINES TERMINATED BY", "line.delim"}, {"NULL DEFINED AS", "serialization.null.format"},
	}
	// dialects are the options that a format has unless properties say otherwise.
	dialects = map[string]map[string]string{
		delimited: {"delim": "'\x01'", "quote": "''", "escape": "''", "nullstr": `'\N'`, "header": "false"},
		openCSV:   {"delim": "','", "quote": `'"'`, "escape": `'"'`, "header": "false"},
		"json":    {"format": "'newline_delimited'"},
	}
)

func className(class string) string {
	return strings.ToLower(class[strings.LastIndexByte(class, '.')+1:])
}

func (p *parser) rowFormat(s *storage) {
	if p.accept("SERDE") {
		if s.rows = serdes[className(p.string("a SerDe's class"))]; s.rows == "" {
			p.fail(p.last, "Fallow does not have the SerDe %.100s; it has OpenCSVSerde, JsonSerDe, LazySimpleSerDe and ParquetHiveSerDe", p.last.Value)
		}
	} else {
		s.rows = delimited
		p.expect("DELIMITED")
		for more := true; more; {
			more = false
			for _, d := range delimiters {
				if p.accept(d[0]) {
					p.string("the text for " + d[0])
					s.serdeProperties, more = append(s.serdeProperties, property{d[1], p.last}), true
				}
			}
		}
	}
	if p.accept("WITH SERDEPROPERTIES") {
		s.serdeProperties = append(s.serdeProperties, p.properties()...)
	}
}

func (p *parser) storedAs(s *storage) {
	classes := p.accept("INPUTFORMAT")
	if p.done() {
		p.expected("a format")
	}
	if s.files = fileFormats[className(p.next().Value)]; s.files == "" {
		p.fail(p.last, "Fallow cannot read or write %.100s; the formats are PARQUET, TEXTFILE, CSV and JSONFILE", p.last.Value)
	}
	if classes {
		p.expect("OUTPUTFORMAT")
		p.string("a class")
	}
}

func (p *parser) properties() (properties []property) {
	if p.accept("( )") {
		return nil
	}
	p.list(func() {
		key := strings.ToLower(p.string("a property's name"))
		if p.expect("="); p.peek(0).Kind == Number || p.peek(0).Is("TRUE", "FALSE") {
			p.next()
		} else {
			p.string("a value")
		}
		properties = append(properties, property{key, p.last})
	})
	return properties
}

// layout gives t the format and options that s comes to.
func (p *parser) layout(t *CreateTable, s *storage) {
	format := cmp.Or(s.rows, s.files)
	if s.files == "parquet" || s.files == "json" {
		format = s.files // as in Hive, where these bring their own SerDe
	}
	t.Options = map[string]string{}
	if s.files != "csv" {
		maps.Copy(t.Options, dialects[format])
	}
	if t.Format = format; format == delimited || format == openCSV {
		t.Format = "csv"
		if s.nested.Kind != 0 {
			p.fail(s.nested, "Fallow cannot read %s from delimited text; make the column a STRING and split it in the query, or use Parquet or JSON", strings.ToUpper(s.nested.Value))
		}
	}
	for _, prop := range s.serdeProperties {
		if !p.honour(t, prop) {
			p.fail(prop.value, "Fallow does not support the SerDe property %.100q; leave it out if the files read rightly without it", prop.key)
		}
	}
	for _, prop := range s.tableProperties {
		p.honour(t, prop) // any other is only a note
	}
	if len(t.Options) == 0 {
		t.Options = nil
	}
}

var encodings = map[string]string{"utf8": "utf-8", "usascii": "utf-8", "utf16": "utf-16", "utf16le": "utf-16", "iso88591": "latin-1", "latin1": "latin-1"}

// honour applies a property to t, and reports whether it is a known one.
func (p *parser) honour(t *CreateTable, prop property) bool {
	value := prop.value.Value
	on := strings.EqualFold(value, "true")
	csv := func(option, sql string) {
		if t.Format = cmp.Or(t.Format, "csv"); t.Format == "csv" {
			t.Options[option] = sql
		}
	}
	require := func(ok bool, advice string) {
		if !ok {
			p.fail(prop.value, "Fallow does not support %s = %.40q; %s", prop.key, value, advice)
		}
	}
	character := func(least, most int) string {
		if code, err := strconv.Atoi(value); err == nil && code > 0 && code < 128 {
			value = string(rune(code)) // Hive takes a number for the character with that code
		}
		require(isText(value) && least <= len(value) && len(value) <= most && !strings.ContainsAny(value, "\r\n"), `give one character, such as ',', '\t' or '\001'`)
		return literal(value)
	}
	switch prop.key {
	case "field.delim", "separatorchar":
		csv("delim", character(1, 4))
	case "serialization.format":
		if t.Options["delim"] == dialects[delimited]["delim"] {
			csv("delim", character(1, 4))
		}
	case "quotechar", "quote.delim":
		csv("quote", character(0, 1))
	case "escapechar", "escape.delim":
		if csv("escape", character(0, 1)); t.Options["quote"] == "''" && value != "" {
			csv("strict_mode", "false") // without which DuckDB sees escapes only within quotes
		}
	case "serialization.null.format":
		require(isText(value), "give UTF-8 text")
		csv("nullstr", literal(value))
	case "line.delim":
		require(value == "\n" || value == "\r\n" || value == "10", `lines end with '\n'`)
	case "skip.header.line.count":
		lines, err := strconv.Atoi(value)
		require(err == nil && lines >= 0 && (lines == 0 || t.Format != "json"), "give a number of lines of delimited text")
		if csv("header", strconv.FormatBool(lines > 0)); lines > 1 {
			csv("skip", strconv.Itoa(lines-1))
		}
	case "skip.footer.line.count":
		require(value == "0", "remove those lines from the files")
	case "serialization.encoding":
		encoding := encodings[strings.NewReplacer("-", "", "_", "").Replace(strings.ToLower(value))]
		require(encoding != "", "the encodings are UTF-8, UTF-16 and ISO-8859-1")
		csv("encoding", literal(encoding))
	case "ignore.malformed.json":
		if on && t.Format == "json" {
			t.Options["ignore_errors"] = "true"
		}
	case "external":
		t.External = t.External || on
	case "transactional", "external.table.purge", "serialization.last.column.takes.rest":
		require(!on, "leave it out")
	case "timestamp.formats":
		require(false, "make the column a STRING, and use strptime in the query")
	case "collection.delim", "colelction.delim", "mapkey.delim": // as Hive 2 spells it
		// These matter only to nested columns, which are refused.
	default:
		return false
	}
	return true
}
