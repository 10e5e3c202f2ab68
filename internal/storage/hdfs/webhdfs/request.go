package webhdfs

import (
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	"github.com/fallow/fallow/internal/storage/namespace"
)

const prefix = "/webhdfs/v1"

// A request is what a URL asks for. As in HDFS, a parameter must be well formed even if the
// operation has no use for it, and unknown ones are ignored.
type request struct {
	op, path string
	given    url.Values // by names in lower case, without empty values

	offset, length, newLength int64
	blockSize, replicas       int64
	modified, accessed        int64
	maxNames, maxSpace        int64
	mode                      int64    // negative if not given
	avoid                     []string // nodes' addresses
	access                    uint32

	overwrite, recursive, parents, noRedirect bool

	createFlags, renameOptions, xattrFlags, encoding []string // in upper case
	xattrValue, ticket                               []byte
}

func parseRequest(u *url.URL) (request, error) {
	p, ok := strings.CutPrefix(u.Path, prefix)
	if p = cmp.Or(p, "/"); !ok || p[0] != '/' {
		return request{}, exception.FileNotFound.Newf("only WebHDFS is served here, as in %s/?op=LISTSTATUS", prefix)
	}
	d := decoder{given: url.Values{}}
	// url.ParseQuery would refuse a semicolon, and lose the order of names that differ in case.
	for pair := range strings.SplitSeq(u.RawQuery, "&") {
		name, escaped, _ := strings.Cut(pair, "=")
		if value, err := url.QueryUnescape(escaped); err != nil || !utf8.ValidString(value) {
			d.refuse(name, "percent-encoded UTF-8")
		} else if value != "" {
			d.given.Add(strings.ToLower(name), value)
		}
	}
	const most = math.MaxInt64
	return request{
		op: strings.ToUpper(d.given.Get("op")), path: p, given: d.given,

		offset:    d.number("offset", 0, 0, most),
		length:    d.number("length", most, 0, most),
		newLength: d.number("newlength", -1, 0, most),
		blockSize: d.number("blocksize", namespace.DefaultBlockSize, 1, most),
		replicas:  d.number("replication", namespace.DefaultReplicas, 1, math.MaxInt16),
		modified:  d.number("modificationtime", -1, -1, most),
		accessed:  d.number("accesstime", -1, -1, most),
		maxNames:  d.number("namespacequota", most, -1, most),
		maxSpace:  d.number("storagespacequota", most, -1, most),
		mode:      d.mode("permission"),
		access:    d.access("fsaction"),
		avoid:     list(d.given.Get("excludedatanodes")),

		overwrite:  d.boolean("overwrite", false),
		recursive:  d.boolean("recursive", false),
		parents:    d.boolean("createparent", true),
		noRedirect: d.boolean("noredirect", false),

		createFlags: d.words("createflag", "CREATE", "OVERWRITE", "SHOULD_REPLICATE",
			"APPEND", "SYNC_BLOCK", "LAZY_PERSIST", "NEW_BLOCK", "NO_LOCAL_WRITE", "NO_LOCAL_RACK", "IGNORE_CLIENT_LOCALITY"),
		renameOptions: d.words("renameoptions", "NONE", "OVERWRITE", "TO_TRASH"),
		xattrFlags:    d.words("flag", "CREATE", "REPLACE"),
		encoding:      d.words("encoding", "TEXT", "HEX", "BASE64"),
		xattrValue:    d.bytes("xattr.value", decodeValue, `text, "text", 0x and hex digits, or 0s and base64`),
		ticket:        d.bytes("ticket", hex.DecodeString, "as it was in the redirect"),
	}, d.err
}

// need refuses a request that lacks a parameter.
func (r *request) need(name string) error {
	if r.given.Has(name) {
		return nil
	}
	return illegalArgument.Newf("%s needs the parameter %s", r.op, name)
}

func (r *request) modeOr(usual uint32) uint32 {
	if r.mode < 0 {
		return usual
	}
	return uint32(r.mode)
}

// A decoder remembers the first parameter that it could not read.
type decoder struct {
	given url.Values
	err   error
}

func (d *decoder) refuse(name, want string) { d.err = cmp.Or(d.err, invalid(name, "it must be "+want)) }

// invalid starts with the words by which Java knows to fall back on an older operation.
func invalid(name, reason string) error {
	return illegalArgument.Newf("Invalid value for webhdfs parameter %.100q: %s", name, reason)
}

// scalar returns a parameter in lower case, and whether it says anything.
func (d *decoder) scalar(name string) (string, bool) {
	s := strings.ToLower(d.given.Get(name))
	return s, s != "" && s != "null"
}

func (d *decoder) number(name string, usual, least, most int64) int64 {
	s, ok := d.scalar(name)
	if !ok {
		return usual
	}
	n, err := strconv.ParseInt(s, 10, 64)
	if err != nil || n < least || n > most {
		d.refuse(name, "a whole number from "+strconv.FormatInt(least, 10)+" to "+strconv.FormatInt(most, 10))
	}
	return n
}

func (d *decoder) mode(name string) int64 {
	s, ok := d.scalar(name)
	if !ok {
		return -1
	}
	n, err := strconv.ParseUint(s, 8, 10)
	if err != nil {
		d.refuse(name, "an octal number from 0 to 1777")
	}
	return int64(n)
}

func (d *decoder) access(name string) uint32 {
	s := cmp.Or(d.given.Get(name), "---")
	bits := slices.Index([]string{"---", "--x", "-w-", "-wx", "r--", "r-x", "rw-", "rwx"}, s)
	if bits < 0 {
		d.refuse(name, "like rwx or r--")
	}
	return uint32(bits)
}

func (d *decoder) boolean(name string, usual bool) bool {
	s, ok := d.scalar(name)
	if !ok {
		return usual
	} else if s != "true" && s != "false" {
		d.refuse(name, "true or false")
	}
	return s == "true"
}

func (d *decoder) words(name string, known ...string) []string {
	words := list(strings.ToUpper(d.given.Get(name)))
	if slices.ContainsFunc(words, func(w string) bool { return !slices.Contains(known, w) }) {
		d.refuse(name, "of "+strings.Join(known, ", "))
	}
	return words
}

func list(s string) []string {
	return strings.FieldsFunc(s, func(r rune) bool { return r == ',' || r == ' ' })
}

func (d *decoder) bytes(name string, decode func(string) ([]byte, error), want string) []byte {
	b, err := decode(d.given.Get(name))
	if err != nil {
		d.refuse(name, want)
	}
	return b
}

// decodeValue reads an attribute's value in any of the forms that setfattr takes.
func decodeValue(s string) ([]byte, error) {
	switch {
	case len(s) < 2:
	case s[0] == '"' && s[len(s)-1] == '"':
		s = s[1 : len(s)-1]
	case s[:2] == "0x" || s[:2] == "0X":
		return hex.DecodeString(s[2:])
	case s[:2] == "0s" || s[:2] == "0S":
		// A plus that was not escaped has become a space.
		return base64.RawStdEncoding.DecodeString(strings.NewReplacer(" ", "+", "-", "+", "_", "/").Replace(strings.TrimRight(s[2:], "=")))
	}
	return []byte(s), nil
}

func encodeValue(value []byte, encoding []string) string {
	switch {
	case slices.Contains(encoding, "HEX"):
		return "0x" + hex.EncodeToString(value)
	case slices.Contains(encoding, "BASE64"):
		return "0s" + base64.StdEncoding.EncodeToString(value)
	}
	return `"` + string(value) + `"`
}
