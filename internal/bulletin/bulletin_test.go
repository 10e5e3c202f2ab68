package bulletin

import (
	"context"
	"fmt"
	"maps"
	"testing"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// A line is a Source that counts what it carries.
type line struct {
	board    *Board
	postings int
	after    func() // each reply
}

func (l *line) Follow(ctx context.Context, req *wire.FollowRequest, _ ...grpc.CallOption) (*wire.Bulletin, error) {
	b, err := l.board.Follow(ctx, req)
	l.postings += len(b.GetPostings())
	l.after()
	return b, err
}

// dismissals says of each user whether they were gone.
type dismissals map[string]bool

func (d dismissals) Dismiss(_ *journal.Tx, user string, gone bool) error {
	d[user] = gone
	return nil
}

func (dismissals) CopyQueue(*journal.Tx, string, *record.Queue) {}

func TestReaderEndsUpWithTheBoardsRecords(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	main, other, dismissed := journaltest.New(t), journaltest.New(t), dismissals{}
	users, err := directory.Open(t.Context(), other)
	must(err)
	l := &line{board: NewBoard(main), after: func() {}}
	set := func(name string, u *record.User) {
		must(main.Update(t.Context(), func(tx *journal.Tx) error {
			if tx.Delete(record.Users.Str(name)); u != nil {
				tx.Put(record.Users.Str(name), u)
			}
			return nil
		}))
		l.board.Post(record.Users.Str(name))
	}
	contents := func(j *journal.Journal) map[string]string {
		all := map[string]string{}
		must(j.View(func(v *journal.View) error {
			for key, value := range records(v, firstKey, lastKey) {
				all[string(key)] = string(value)
			}
			return nil
		}))
		return all
	}
	catchUp := func() (postings int) { // as a new term does
		t.Helper()
		l.postings = 0
		must((&Reader{Subcluster: "east", Source: l, Journal: other, Directory: users, Jobs: dismissed}).CatchUp(t.Context()))
		if want, got := contents(main), contents(other); !maps.Equal(got, want) {
			t.Fatalf("the copy's %d records differ from the board's %d", len(got), len(want))
		}
		return l.postings
	}

	must(main.Update(t.Context(), func(tx *journal.Tx) error {
		for i := range 2*maxPostings + 1 {
			tx.Put(record.Users.Str(fmt.Sprint("u", i)), &record.User{})
		}
		return nil
	}))
	l.after = func() { // a change to a page that has been read
		l.after = func() {}
		set("u0", &record.User{Admin: true})
	}
	catchUp()

	clear(dismissed)
	set("u1", nil)
	if behind := l.board.Await(t.Context(), []string{"east"}, func(string) bool { return false }); len(behind) != 1 {
		t.Error("a change that has not been read counts as applied")
	}
	if n := catchUp(); n != 1 {
		t.Errorf("one change took %d postings", n)
	}

	set("u2", &record.User{Dismissed: 1})
	set("u3", &record.User{Made: 1})
	set("u999", nil)
	l.board = NewBoard(main)
	catchUp()
	if want := (dismissals{"u1": true, "u2": false, "u3": true, "u999": true}); !maps.Equal(dismissed, want) {
		t.Errorf("dismissed %v, want %v", dismissed, want)
	}
}
