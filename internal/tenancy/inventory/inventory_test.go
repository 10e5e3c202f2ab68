package inventory

import (
	"context"
	"errors"
	"io/fs"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/tenancy/history"
)

const deadAfter = 10 * time.Minute

func start(t *testing.T, j *journal.Journal) (inv *Inventory, stop func()) {
	inv, err := Open(j, deadAfter)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- inv.Run(ctx) }()
	return inv, func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	}
}

func join(t *testing.T, inv *Inventory, tenant, disk string) *Session {
	t.Helper()
	s, err := inv.Join(t.Context(), Description{Name: "n1", Tenant: tenant, Disk: disk}, Status{}, nil)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func expectAfter(t *testing.T, inv *Inventory, d time.Duration, want State) {
	t.Helper()
	time.Sleep(d)
	synctest.Wait()
	if got := inv.Nodes()[0].State; got != want {
		t.Fatalf("the node is %s, want %s", got, want)
	}
}

func TestLiveSilentDead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j := journaltest.New(t)
		inv, stop := start(t, j)
		s := join(t, inv, "web", "a")
		for range 1000 {
			s.Beat(Status{Busy: true})
			expectAfter(t, inv, time.Second, Live)
		}
		expectAfter(t, inv, silentAfter, Silent)
		if s.Context().Err() == nil || inv.Session("n1") != nil {
			t.Error("the session outlasts the node's silence")
		}
		s.Beat(Status{})
		expectAfter(t, inv, deadAfter-time.Minute, Silent)
		stop()

		// A new leader gives a silent node its full time, but remembers a death.
		inv, stop = start(t, j)
		expectAfter(t, inv, deadAfter-time.Minute, Silent)
		expectAfter(t, inv, 2*time.Minute, Dead)
		stop()
		inv, stop = start(t, j)
		defer stop()
		expectAfter(t, inv, 0, Dead)
		if back := join(t, inv, "web", "a"); back.ID != s.ID {
			t.Error("a node that is back with its disk has a new id")
		}
		expectAfter(t, inv, 0, Live)
	})
}

func TestReimage(t *testing.T) {
	j := journaltest.New(t)
	inv, stop := start(t, j)
	defer stop()
	var reimaged int
	inv.Observe(func(e Event) {
		if e.Reimaged() {
			reimaged++
		}
	})

	first := join(t, inv, "web", "a")
	if _, err := inv.Join(t.Context(), Description{Name: "n1", Disk: "b"}, Status{}, nil); !errors.Is(err, fs.ErrExist) {
		t.Errorf("a second node under a live one's name: %v", err)
	}
	first.Leave()
	join(t, inv, "web", "a").Leave()
	second := join(t, inv, "mail", "b")
	first.Leave() // late, and of no effect
	if second.ID == first.ID || reimaged != 1 || inv.Session("n1") != second {
		t.Errorf("ids %d and %d, %d reimages", first.ID, second.ID, reimaged)
	}
	err := j.View(func(v *journal.View) error {
		if web, mail := history.Reimages(v, "web"), history.Reimages(v, "mail"); len(web) != 1 || web[0].Node != "n1" || len(mail) != 0 {
			t.Errorf("recorded %v for the tenant that lost the node, and %v for the one that got it", web, mail)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}
