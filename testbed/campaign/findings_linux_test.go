package campaign

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

// A breach is a kind of broken promise.
type breach string

const (
	notLinearizable breach = "not linearizable"
	dataLost        breach = "data lost"
	wrongAnswer     breach = "wrong answer"
	jobFailed       breach = "job failed"
	died            breach = "daemon died"
	notHealed       breach = "not healed"
	// unproven is a run that has shown too little, or whose own machinery failed.
	unproven breach = "unproven"
)

type finding struct {
	Breach breach
	At     time.Time
	Text   string
}

func (f finding) String() string {
	return fmt.Sprintf("%s %s: %s", f.At.Format(clockFormat), f.Breach, f.Text)
}

const clockFormat = "15:04:05.000"

type findings struct {
	mu   sync.Mutex
	list []finding
}

func (f *findings) add(b breach, format string, args ...any) {
	f.merge(finding{b, time.Now(), fmt.Sprintf(format, args...)})
}

func (f *findings) merge(more ...finding) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.list = append(f.list, more...)
}

func (f *findings) all() []finding {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.list)
}

// A tally counts things by name.
type tally struct {
	mu     sync.Mutex
	counts map[string]int64
}

func (t *tally) add(name string, n int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int64{}
	}
	t.counts[name] += n
}

func (t *tally) get(name string) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.counts[name]
}
