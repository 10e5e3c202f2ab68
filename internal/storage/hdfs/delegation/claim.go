package delegation

import (
	"time"

	"github.com/fallow/fallow/internal/auth"
)

const (
	hadoopVersion = 0 // of the part of an identifier that clients read
	ownVersion    = 1 // of the rest
)

// A claim is what a token's identifier says.
type claim struct {
	who           auth.Identity
	cluster       string
	issued, until time.Time
}

// marshal writes Hadoop's DelegationTokenIdentifier and then our own fields, which
// clients pass on unread.
func (c claim) marshal() []byte {
	var w writer
	w.number(hadoopVersion)
	w.text(c.who.Name)
	w.text("") // no renewer, or YARN would try to renew it
	w.text("") // no real user behind the owner
	w.number(c.issued.UnixMilli())
	w.number(c.until.UnixMilli())
	w.number(0) // sequence number
	w.number(0) // id of the key

	w.number(ownVersion)
	w.text(c.cluster)
	w.text(string(c.who.Role))
	w.number(int64(c.who.Job))
	w.number(int64(c.who.Serial))
	w.number(int64(c.who.Edition))
	return w
}

func parseClaim(identifier []byte) (c claim, err error) {
	r := reader{rest: identifier}
	version := r.number()
	c.who.Name = r.text()
	r.text()
	r.text()
	c.issued, c.until = time.UnixMilli(r.number()), time.UnixMilli(r.number())
	r.number()
	r.number()
	switch {
	case r.short || version != hadoopVersion:
		return claim{}, errMalformed
	case len(r.rest) == 0:
		return claim{}, refusal("the token is foreign: it is from HDFS, not from Fallow")
	}
	if version := r.number(); version != ownVersion {
		return claim{}, refusal("the token is foreign: it has format %d, and this release reads %d", version, ownVersion)
	}
	c.cluster, c.who.Role = r.text(), auth.Role(r.text())
	c.who.Job, c.who.Serial, c.who.Edition = uint64(r.number()), uint64(r.number()), uint64(r.number())
	if !r.done() {
		return claim{}, errMalformed
	}
	return c, nil
}

var errMalformed = refusal("the token is bad: it is cut short, or no token at all")
