package daemon

import (
	"cmp"
	"context"
	"crypto/x509"
	"encoding/pem"
	"io/fs"
	"maps"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// gate is an rpc.Gate that holds calls to the rules, and gives their callers the rights
// that the directory has for them.
func (t *term) gate(ctx context.Context, caller auth.Identity, method string) (context.Context, error) {
	if err := t.leadership.Confirm(ctx); err != nil {
		return nil, err
	}
	if err := t.border.Admit(ctx); err != nil {
		return nil, err
	}
	caller, err := t.identify(ctx, caller)
	if err == nil {
		ctx, caller, err = t.redeem(ctx, caller, method)
	}
	if err == nil && !rules[method].admits(ctx, caller) {
		err = rpc.Refuse(caller, method)
	}
	if err != nil {
		e := eventOf(ctx, method)
		e.End(err)
		t.audit.Record(e)
		return nil, err
	}
	if scope := rpc.Scope(ctx); scope != "" && scope != t.mounts.Self() {
		return nil, fault.Newf(fs.ErrInvalid, "this is the subcluster %s, not %.100q; to reach others, use a credential file that points at the routers: see `fallow users point`", t.mounts.Self(), scope)
	}
	if id, ok := rpc.CallID(ctx); ok {
		ctx = journal.WithCall(ctx, caller.Name, id)
	}
	return auth.NewContext(ctx, caller), nil
}

// identify checks that the credential with which ctx's connection was made is still good.
func (t *term) identify(ctx context.Context, caller auth.Identity) (auth.Identity, error) {
	if err := t.renewals.check(ctx, caller); err != nil {
		return caller, err
	}
	// Block ids mean nothing in another subcluster.
	if own := cmp.Or(caller.Subcluster, mount.Main); caller.Role == auth.Agent && own != t.mounts.Self() {
		return caller, fault.Newf(fs.ErrPermission, "permission denied: the node %s is of the subcluster %s, and this is %s", caller.Name, own, t.mounts.Self())
	}
	// A job's call is relayed only by its own leader, which has vouched for it.
	if caller.Role == auth.Job && rpc.Relayed(ctx) == nil {
		if !t.jobs.Vouches(caller) {
			return caller, fault.Newf(fault.ErrUnauthenticated, "%v: its job has ended", fault.ErrUnauthenticated)
		}
		caller.Federated = t.session.Table().Version > 0 && t.jobs.Federated(caller.Job)
	}
	return t.directory.Identify(caller)
}

// renewals let a connection outlive the certificate with which it was made, as long as its
// key has a later one. They need not be journaled, since no connection outlives a term.
type renewals struct {
	mu    sync.Mutex
	byKey map[string]time.Time
	kept  int // at the last sweep
}

// check fails if the certificate of ctx's connection has expired, and has not been renewed.
func (r *renewals) check(ctx context.Context, caller auth.Identity) error {
	if cert, now := rpc.Certificate(ctx), time.Now(); now.After(cert.NotAfter) && now.After(r.until(cert)) {
		return auth.Expired(caller, cert.NotAfter)
	}
	return nil
}

// relay has the first subcluster renew the credential of ctx's caller.
func (r *renewals) relay(ctx context.Context, main grpc.ClientConnInterface) (*wire.EnrollResponse, error) {
	resp, err := wire.NewAccessClient(main).Renew(ctx, &wire.Empty{})
	if block, _ := pem.Decode([]byte(resp.GetCertificate())); block != nil && rpc.Relayed(ctx) == nil {
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
			r.extend(rpc.Certificate(ctx), cert.NotAfter)
		}
	}
	return resp, err
}

func (r *renewals) until(cert *x509.Certificate) time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.byKey[renewalKey(cert)]
}

func (r *renewals) extend(cert *x509.Certificate, until time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byKey == nil {
		r.byKey = map[string]time.Time{}
	}
	if r.byKey[renewalKey(cert)] = until; len(r.byKey) > 2*r.kept {
		maps.DeleteFunc(r.byKey, func(_ string, until time.Time) bool { return time.Now().After(until) })
		r.kept = len(r.byKey)
	}
}

// renewalKey has the subject too, since anyone can have a public key certified for a node.
func renewalKey(cert *x509.Certificate) string {
	return string(cert.RawSubject) + string(cert.RawSubjectPublicKeyInfo)
}
