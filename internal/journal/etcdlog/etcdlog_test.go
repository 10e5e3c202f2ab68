package etcdlog

import (
	"context"
	"errors"
	"testing"
)

func TestOnlyTheLatestTermWrites(t *testing.T) {
	ctx := t.Context()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	etcd, err := Start(ctx, t.TempDir())
	must(err)
	defer func() { must(etcd.Close()) }()

	old, err := Campaign(ctx, etcd.Client, "/c/", "a")
	must(err)
	must(old.Append(ctx, 1, []byte("one")))

	// The same server, restarted, does not wait for its old lease.
	restarted, err := Campaign(ctx, etcd.Client, "/c/", "a")
	must(err)
	if err := old.Append(ctx, 2, []byte("stale")); !errors.Is(err, ErrDeposed) {
		t.Errorf("append by the old term: %v", err)
	}
	if err := old.Trim(ctx, 2); !errors.Is(err, ErrDeposed) {
		t.Errorf("trim by the old term: %v", err)
	}
	must(old.Resign())

	// Another server does wait.
	elected := make(chan *Log)
	go func() {
		log, err := Campaign(context.WithoutCancel(ctx), etcd.Client, "/c/", "b")
		if err != nil {
			t.Error(err)
		}
		elected <- log
	}()
	must(restarted.Append(ctx, 2, []byte("two")))
	must(restarted.Append(ctx, 3, []byte("three")))
	must(restarted.Trim(ctx, 2))
	must(restarted.Resign())
	next := <-elected
	defer func() { must(next.Resign()) }()

	if err := restarted.Append(ctx, 4, nil); !errors.Is(err, ErrDeposed) {
		t.Errorf("append after resigning: %v", err)
	}
	if first, last, err := next.Bounds(ctx); first != 2 || last != 3 || err != nil {
		t.Errorf("bounds are %d to %d, %v", first, last, err)
	}
	if got, err := next.Read(ctx, 2); err != nil || len(got) != 2 || string(got[0]) != "two" {
		t.Errorf("read %q, %v", got, err)
	}
	if _, err := next.Read(ctx, 1); err == nil {
		t.Error("read a trimmed entry")
	}
}
