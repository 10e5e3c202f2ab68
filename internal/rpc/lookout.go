package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// A lookout watches every server's signpost. So it hears of a new leader from
// that leader, without first having to find out that the old one is gone.
type lookout struct {
	cred     *auth.Credential
	only     string // the subcluster, if not any
	ctx      context.Context
	stop     context.CancelFunc
	start    sync.Once
	watching sync.WaitGroup

	mu       sync.Mutex
	posts    []*post
	reign    *reign        // nil while no server leads
	news     chan struct{} // closed at the next change
	answered bool          // by any server, ever
	heard    uint64        // how often
}

// A post is one server, as far as it is known.
type post struct {
	addr string
	conn *grpc.ClientConn
	stop context.CancelFunc
	said *wire.Whereabouts // nil while it does not answer
	err  error             // why not, once that is known
	turn uint64            // the lookout's count when it last spoke
}

// A reign lasts as long as one term of one server is the latest that is known.
type reign struct {
	*post
	term int64
	ctx  context.Context
	end  context.CancelFunc
}

func newLookout(cred *auth.Credential, only string) (*lookout, error) {
	l := &lookout{cred: cred, only: only, news: make(chan struct{})}
	l.ctx, l.stop = context.WithCancel(context.Background())
	for _, addr := range cred.Servers() {
		if _, err := l.add(addr); err != nil {
			l.close()
			return nil, fmt.Errorf("server address %q: %w", addr, err)
		}
	}
	return l, nil
}

func (l *lookout) add(addr string) (*post, error) {
	conn, err := Dial(l.cred, addr, auth.Server, "")
	if err != nil {
		return nil, err
	}
	p := &post{addr: addr, conn: conn}
	l.posts = append(l.posts, p)
	return p, nil
}

func (l *lookout) close() {
	l.stop()
	l.start.Do(func() {})
	l.watching.Wait()
	for _, p := range l.posts {
		_ = p.conn.Close() // fails only if closed
	}
}

// A sighting is what a lookout knows at one moment.
type sighting struct {
	reign    *reign
	news     <-chan struct{}
	answered bool
	pending  bool  // some server has yet to answer or fail
	err      error // why there is no reign; fault.ErrUnavailable unless waiting is of no use
}

func (l *lookout) look() sighting {
	l.start.Do(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		for _, p := range l.posts {
			l.watch(p)
		}
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	s := sighting{reign: l.reign, news: l.news, answered: l.answered}
	if s.reign == nil {
		s.err = l.explain()
		s.pending = slices.ContainsFunc(l.posts, func(p *post) bool { return p.said == nil && p.err == nil })
	}
	return s
}

func (l *lookout) explain() error {
	var reasons []string
	hopeless := true
	for _, p := range l.posts {
		switch {
		case p.said != nil:
			reasons = append(reasons, p.addr+" "+cmp.Or(p.said.Trouble, "is waiting for a leader"))
		case p.err != nil:
			reasons = append(reasons, p.err.Error())
		default:
			reasons = append(reasons, "no answer from "+p.addr)
		}
		hopeless = hopeless && p.err != nil && !errors.Is(p.err, fault.ErrUnavailable)
	}
	switch {
	case hopeless:
		return l.posts[0].err
	case len(reasons) == 1:
		return fault.Newf(fault.ErrUnavailable, "%s", reasons[0])
	}
	return fault.Newf(fault.ErrUnavailable, "no server leads the cluster: %s", strings.Join(reasons, "; "))
}

func (l *lookout) watch(p *post) {
	var ctx context.Context
	ctx, p.stop = context.WithCancel(l.ctx)
	l.watching.Go(func() {
		for wait := new(backoff.Backoff); ; {
			stream, err := wire.NewSignpostClient(p.conn).Watch(ctx, &wire.Empty{})
			for err == nil {
				var said *wire.Whereabouts
				if said, err = stream.Recv(); err == nil && l.only != "" && said.Subcluster != l.only {
					l.hear(p, nil, fault.Newf(fault.ErrUnavailable, "%s is not a server of the subcluster %s", p.addr, l.only))
				} else if err == nil {
					l.hear(p, said, nil)
					wait = new(backoff.Backoff)
				}
			}
			if l.hear(p, nil, err); !wait.Wait(ctx) {
				return
			}
		}
	})
}

func (l *lookout) hear(from *post, said *wire.Whereabouts, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil {
		return
	}
	l.heard++
	from.said, from.err, from.turn = said, err, l.heard
	l.answered = l.answered || said != nil
	r := l.reign
	if r != nil && (l.termOf(r.post) != r.term || l.termOf(from) > r.term) {
		r.end()
		r = nil
	}
	if r == nil {
		best := slices.MaxFunc(l.posts, func(a, b *post) int { return cmp.Compare(l.termOf(a), l.termOf(b)) })
		if term := l.termOf(best); term > 0 {
			r = &reign{post: best, term: term}
			r.ctx, r.end = context.WithCancel(l.ctx)
		}
	}
	l.reign = r
	if added, dropped := l.learn(said.GetServers()), l.forget(); added || dropped {
		var addrs []string
		for _, p := range l.posts {
			addrs = append(addrs, p.addr)
		}
		_ = l.cred.SetServers(addrs) // a file that cannot be written still works as it is
	}
	close(l.news)
	l.news = make(chan struct{})
}

// termOf takes another router's word that p has fallen silent, which p cannot say itself.
// But the last word of one that hangs stays, so of two that accuse each other the later is right.
func (l *lookout) termOf(p *post) int64 {
	accuses := func(a, b *post) bool { return a.said.GetTerm() > 0 && slices.Contains(a.said.Silent, b.addr) }
	refuted := func(a *post) bool {
		return slices.ContainsFunc(l.posts, func(b *post) bool { return b.turn > a.turn && accuses(b, a) })
	}
	if slices.ContainsFunc(l.posts, func(o *post) bool { return accuses(o, p) && !refuted(o) }) {
		return 0
	}
	return p.said.GetTerm()
}

// learn watches those of servers that are new.
func (l *lookout) learn(servers []string) (added bool) {
	for _, addr := range servers {
		if slices.ContainsFunc(l.posts, func(p *post) bool { return p.addr == addr }) {
			continue
		}
		if p, err := l.add(addr); err == nil {
			l.watch(p)
			added = true
		}
	}
	return added
}

// forget drops the addresses that do not answer and that the leader does not name,
// unless those that it names may be of no use from here, as behind a translator.
func (l *lookout) forget() (dropped bool) {
	if l.reign == nil || !slices.Contains(l.reign.said.Servers, l.reign.addr) {
		return false
	}
	l.posts = slices.DeleteFunc(l.posts, func(p *post) bool {
		if p.err == nil || slices.Contains(l.reign.said.Servers, p.addr) {
			return false
		}
		p.stop()
		_ = p.conn.Close() // fails only if closed
		dropped = true
		return true
	})
	return dropped
}
