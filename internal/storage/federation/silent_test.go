package federation

import (
	"testing"
	"time"

	"github.com/fallow/fallow/internal/record"
)

func TestAMemberIsSilentByItsOwnTimeout(t *testing.T) {
	hasty, slow := NewSession(Config{Timeout: time.Second}), NewSession(Config{Timeout: time.Minute})
	for _, judge := range []*Session{hasty, slow} {
		judge.show(func(v *view) { v.members = []*record.Member{{Seen: int64(6 * time.Second)}} })
		if !judge.Silent(hasty.Self()) || judge.Silent(slow.Self()) {
			t.Errorf("one whose timeout is %v misjudges 6s without a heartbeat", judge.Timeout)
		}
	}
}

func TestARoutersEarlierRunIsNotWaitedFor(t *testing.T) {
	behind := &record.Member{Addr: "a", Version: 1, Timeout: int64(9 * time.Second)}
	for _, c := range []struct {
		addr  string
		later time.Duration
		want  bool
	}{{"a", 4 * time.Second, true}, {"a", time.Second, false}, {"b", 4 * time.Second, false}} {
		members := []*record.Member{behind, {Addr: c.addr, Version: 2, Seen: int64(c.later)}}
		if got := acknowledged(members, 2); got != c.want {
			t.Errorf("with a heartbeat from %s after %v, acknowledged is %v", c.addr, c.later, got)
		}
	}
}
