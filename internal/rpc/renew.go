package rpc

import (
	"context"
	"crypto/x509"
	"sync"
	"time"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// renewTimeout bounds how long a renewal holds up the call that came upon it.
	renewTimeout = 5 * time.Second
	// longestNap is for a machine that is suspended, which stops its timers.
	longestNap = time.Hour
)

// A renewer keeps a user's or a node's certificate from expiring: before a call, for
// programs that are soon done, and in the background, for those that are long idle.
type renewer struct {
	cred    *auth.Credential
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu    sync.Mutex // held during a renewal
	after time.Time  // no other is tried before
}

func (r *renewer) renews() bool {
	return r.cred.Identity.Role == auth.User || r.cred.Identity.Role == auth.Agent
}

func (r *renewer) start(l *Leader, cred *auth.Credential) {
	var ctx context.Context
	r.cred = cred
	if ctx, r.cancel = context.WithCancel(context.Background()); !r.renews() {
		return
	}
	r.running.Go(func() {
		for {
			select {
			case <-time.After(min(max(time.Until(cred.Life().Due()), r.pause()), longestNap)):
			case <-ctx.Done():
				return
			}
			if !r.due() {
				continue
			}
			if leader, err := l.await(ctx, time.Now()); err == nil {
				r.renew(ctx, leader)
			}
		}
	})
}

func (r *renewer) stop() {
	r.cancel()
	r.running.Wait()
}

func (r *renewer) due() bool { return r.renews() && !time.Now().Before(r.cred.Life().Due()) }

// pause is the least time between tries.
func (r *renewer) pause() time.Duration {
	life := r.cred.Life()
	return min(max(life.Until.Sub(life.From)/20, 100*time.Millisecond), time.Minute)
}

// renew tries once, if it is time. Why that fails, the caller's own call will say.
func (r *renewer) renew(ctx context.Context, leader *reign) {
	if !r.due() || !r.mu.TryLock() {
		return
	}
	defer r.mu.Unlock()
	if time.Now().Before(r.after) {
		return
	}
	defer func() { r.after = time.Now().Add(r.pause()) }()
	ctx, release := leader.bind(ctx)
	defer release()
	ctx, cancel := context.WithTimeout(ctx, renewTimeout)
	defer cancel()
	resp, err := wire.NewAccessClient(leader.conn).Renew(ctx, &wire.Empty{})
	if err != nil {
		return
	}
	if renewed, err := r.cred.Renewed(resp.Certificate); err == nil {
		_ = r.cred.Replace(renewed) // a file that cannot be written works until it expires
	}
}

// PublicKey returns that of the one who began ctx's call, if that is a renewal.
func PublicKey(ctx context.Context) []byte {
	if r := Relayed(ctx); r != nil {
		return r.PublicKey
	}
	return Certificate(ctx).RawSubjectPublicKeyInfo
}

// Certificate returns the one with which the connection of ctx's call was made. The call
// must have reached a Gate.
func Certificate(ctx context.Context) *x509.Certificate {
	p, _ := peer.FromContext(ctx)
	return p.AuthInfo.(credentials.TLSInfo).State.PeerCertificates[0]
}
