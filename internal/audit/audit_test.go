package audit

import (
	"bytes"
	"fmt"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/wire"
)

func newLog(t testing.TB, j *journal.Journal, size int64) *Log {
	return New(Config{Dir: filepath.Join(t.TempDir(), "audit"), Size: size, Journal: j, Logger: slog.New(slog.DiscardHandler)})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func find(t *testing.T, l *Log, f Filter) (events []Event) {
	t.Helper()
	lines, err := l.Search(t.Context(), f)
	check(t, err)
	for _, line := range lines {
		e, err := Parse(line)
		check(t, err)
		events = append(events, e)
	}
	return events
}

func TestEventIsOneBoundedLineWithoutSecrets(t *testing.T) {
	const forged = "/a\n{\"user\":\"admin\"}\r\u2028\""
	var named, huge, secret, odd Event
	named.Describe(&wire.RenameRequest{From: forged, To: "/b"})
	huge.Describe(&wire.SetUserRequest{Join: slices.Repeat([]string{strings.Repeat("\x00", 1<<16)}, 100)})
	secret.Describe(&wire.SubmitRequest{Spec: []byte("hunter2"), Settings: map[string]string{"a": "hunter2"}, Parameters: map[string]*wire.Parameter{"a": {Text: new("hunter2")}}})
	odd.Describe(&wire.QueueSettings{Weight: new(math.NaN())})
	for _, e := range []Event{named, huge, secret, odd} {
		line := e.Line()
		if _, err := Parse(line); err != nil || len(line) > maxLine || bytes.ContainsAny(line, "\r\n\u2028") {
			t.Errorf("the line is %.300q, and error %v", line, err)
		}
	}
	if e, _ := Parse(named.Line()); !slices.Equal(e.Paths, []string{forged, "/b"}) {
		t.Errorf("the paths are %q", e.Paths)
	}
	if len(secret.Details) > 0 {
		t.Errorf("a submission's details are %v", secret.Details)
	}
	if _, err := Parse([]byte(`{"format":2,"user":7}`)); err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("a newer event gave error %v", err)
	}
}

func TestFilesKeepTheLatestWithinTheirSize(t *testing.T) {
	const size, events = 64 << 10, 3000
	l := newLog(t, journaltest.New(t), size)
	defer l.Start()()
	for i := range events {
		l.Record(&Event{Call: "Files.Mkdir", Paths: []string{fmt.Sprint("/", i)}})
	}
	found := find(t, l, Filter{Limit: MaxLimit})
	for i, e := range found {
		if want := fmt.Sprint("/", events-len(found)+i); e.Paths[0] != want {
			t.Fatalf("event %d is about %s, want %s", i, e.Paths[0], want)
		}
	}
	entries, err := os.ReadDir(l.Dir)
	check(t, err)
	var total int64
	for _, e := range entries {
		info, err := e.Info()
		check(t, err)
		total += info.Size()
	}
	if total > size || total < size/2 || len(found) < 100 {
		t.Errorf("%d events are kept in %d bytes", len(found), total)
	}
}

func TestLostEventsAreCounted(t *testing.T) {
	l := newLog(t, journaltest.New(t), 1<<24)
	check(t, os.WriteFile(l.Dir, nil, 0o600)) // so no file can be made
	for range backlog + 5 {                   // and none is taken yet
		l.Record(new(Event))
	}
	defer l.Start()()
	check(t, l.flush(t.Context()))
	check(t, os.Remove(l.Dir))
	if found := find(t, l, Filter{Limit: 10}); len(found) != 1 || found[0].Call != lossCall || found[0].Details["events"] != float64(backlog+5) {
		t.Errorf("the events are %+v", found)
	}
}

func TestJournalKeepsTheLatestOfEachSeries(t *testing.T) {
	j := journaltest.New(t)
	first := newLog(t, j, 1<<24)
	stop := first.Start()
	check(t, first.Keep(t.Context(), Administration, &Event{Call: "Access.SetUser"}))
	first.Record(&Event{Call: "Access.Audit"})
	if found := find(t, first, Filter{Limit: 10}); len(found) != 2 {
		t.Errorf("the events are %+v", found)
	}
	check(t, first.Keep(t.Context(), Enrollment, &Event{Call: "Fleet.Enroll", User: "oldest"}))
	for range maxDurable {
		check(t, first.Keep(t.Context(), Enrollment, &Event{Call: "Fleet.Enroll"}))
	}
	stop()

	second := newLog(t, j, 1<<24)
	defer second.Start()()
	if found := find(t, second, Filter{Call: "access", Limit: 10}); len(found) != 1 || found[0].Call != "Access.SetUser" {
		t.Errorf("another server has %+v", found)
	}
	if found := find(t, second, Filter{User: "oldest", Limit: 10}); len(found) != 0 {
		t.Errorf("the journal still has %+v", found)
	}
}

func TestFilter(t *testing.T) {
	at := time.Unix(1000, 0)
	e := Event{Time: at, User: "etl", Call: "Files.Rename", Paths: []string{"/tmp/a", "/data/a"}, Outcome: OK}
	for f, want := range map[Filter]bool{
		{}: true, {User: "etl"}: true, {User: "et"}: false,
		{Call: "files"}: true, {Call: "Rename"}: true, {Call: "Files.Rename"}: true, {Call: "Jobs"}: false,
		{Path: "/"}: true, {Path: "/data/"}: true, {Path: "/data/a"}: true, {Path: "/dat"}: false,
		{Refused: true}: false, {Durable: true}: false,
		{Since: at}: true, {Since: at.Add(1)}: false, {Until: at}: false, {Until: at.Add(1)}: true,
	} {
		if f.matches(e) != want {
			t.Errorf("%+v should match: %v", f, want)
		}
	}
}

// BenchmarkEvent is all that a call costs, in its own goroutine and in the writer's.
func BenchmarkEvent(b *testing.B) {
	req := &wire.CreateRequest{Path: "/user/etl/logs/2027-01-31/part-00017", Mode: 0o644, Overwrite: true}
	for b.Loop() {
		e := &Event{User: "etl", Role: "user", From: "10.0.0.7:51234", Call: "Files.Create", Time: time.Now()}
		e.End(nil)
		e.Describe(req)
		e.Line()
	}
}
