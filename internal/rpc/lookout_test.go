package rpc

import (
	"testing"

	"github.com/fallow/fallow/internal/wire"
)

func TestTheLastWordOfARouterThatHangsIsNotHeeded(t *testing.T) {
	a, b, c := &post{addr: "a"}, &post{addr: "b"}, &post{addr: "c"}
	l := &lookout{ctx: t.Context(), posts: []*post{a, b, c}, news: make(chan struct{})}
	for i, step := range []struct {
		from   *post
		silent []string
		want   *post
	}{
		{a, []string{"b", "c"}, a}, // as just after etcd is back
		{b, nil, a},
		{c, nil, a},
		{c, []string{"a"}, b},
		{a, nil, b},
	} {
		if l.hear(step.from, &wire.Whereabouts{Term: 1, Silent: step.silent}, nil); l.reign == nil || l.reign.post != step.want {
			t.Fatalf("after step %d calls do not go to %s", i, step.want.addr)
		}
	}
}
