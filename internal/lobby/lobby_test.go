package lobby

import (
	"net"
	"testing"
	"testing/synctest"
	"time"
)

type fakeConn struct {
	net.Conn
	addr   net.TCPAddr
	closed bool
}

func (c *fakeConn) RemoteAddr() net.Addr { return &c.addr }
func (c *fakeConn) Close() error         { c.closed = true; return nil }

func TestCrowdPushesOutOnlyItsOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, began := newLobby(4), time.Now()
		arrive := func(host byte) *fakeConn {
			c := &fakeConn{addr: net.TCPAddr{IP: net.IPv4(192, 0, 2, host)}}
			l.enter(t.Context(), c)
			return c
		}
		other, known := arrive(1), arrive(2)
		l.admit(struct{ net.Conn }{known})
		crowd := []*fakeConn{arrive(2), arrive(2), arrive(2)}
		if waited := time.Since(began); waited != 0 {
			t.Errorf("waited %v while there was room", waited)
		}
		crowd = append(crowd, arrive(2), arrive(2))
		if waited := time.Since(began); waited != grace {
			t.Errorf("a full lobby held back a connection for %v, want %v", waited, grace)
		}
		for i, c := range crowd {
			if c.closed != (i < 2) {
				t.Errorf("connection %d of the crowd: closed is %v", i, c.closed)
			}
		}
		if other.closed || known.closed || len(l.guests) != l.size {
			t.Errorf("closed another host's: %v; closed an admitted one: %v; %d remain", other.closed, known.closed, len(l.guests))
		}
	})
}
