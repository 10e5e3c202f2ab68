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
