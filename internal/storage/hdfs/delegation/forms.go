package delegation

import (
	"encoding/base64"
	"strings"
)

// The kinds of token that Hadoop's clients look for. One token serves as either.
const (
	HDFS    = "HDFS_DELEGATION_TOKEN"
	WebHDFS = "WEBHDFS delegation"
)

// A Label is what a client finds a token by. It is not signed, and clients change it.
type Label struct{ Kind, Service string }

func (w *writer) token(t Token, l Label) {
	w.text(string(t.Identifier))
	w.text(string(t.Password))
	w.text(l.Kind)
	w.text(l.Service)
}

// URL returns t as WebHDFS's parameter `delegation` takes it.
func (t Token) URL() string {
	var w writer
	w.token(t, Label{Kind: WebHDFS})
	return base64.RawURLEncoding.EncodeToString(w)
}

// ParseURL reads what URL or Java's Token.encodeToUrlString wrote, whatever its label.
// Its error is a fault.ErrUnauthenticated.
func ParseURL(s string) (Token, error) {
	b, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(s, "="))
	r := reader{rest: b}
	t := Token{[]byte(r.text()), []byte(r.text())}
	r.text()
	r.text()
	if err != nil || !r.done() {
		return Token{}, errMalformed
	}
	return t, nil
}

// File returns a file for HADOOP_TOKEN_FILE_LOCATION that holds t under each label.
func (t Token) File(labels []Label) []byte {
	w := writer("HDTS\x00") // 0 is the format that every release of Hadoop reads
	w.number(int64(len(labels)))
	for _, l := range labels {
		// Java keeps one token for each alias, and expects HDFS's to be its service.
		alias := l.Service
		if l.Kind != HDFS {
			alias = l.Kind + " " + l.Service
		}
		w.text(alias)
		w.token(t, l)
	}
	w.number(0) // secret keys
	return w
}
