package ration

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
)

func takeAll(p *Pool, who string) (n int) {
	for {
		if held, ok := p.TryTake(who); !ok {
			return held
		}
	}
}

func TestEachUserLeavesAsMuchAsItTakes(t *testing.T) {
	p := NewPool(8)
	var got []int
	for _, who := range []string{"a", "b", "c", "d", "e"} {
		got = append(got, takeAll(p, who))
	}
	if want := []int{4, 2, 1, 1, 0}; !slices.Equal(got, want) {
		t.Errorf("the users got %v, want %v", got, want)
	}
}

func TestWhoeverHoldsLeastGoesFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPool(4)
		for _, who := range []string{"a", "b", "c"} {
			takeAll(p, who)
		}
		ctx, cancel := context.WithCancel(t.Context())
		served := make(chan string, 9)
		for _, who := range []string{"a", "b", "d", "e"} {
			go func() {
				if err := p.Take(ctx, who); err == nil {
					served <- who
				} else if !errors.Is(err, context.Canceled) {
					t.Error(err)
				}
			}()
			synctest.Wait()
		}
		for _, turn := range [][2]string{{"a", "d"}, {"c", "e"}, {"b", "b"}} {
			p.Give(turn[0])
			if got := <-served; got != turn[1] {
				t.Errorf("%s's unit went to %s, want %s", turn[0], got, turn[1])
			}
		}
		cancel()
		synctest.Wait()
		for _, who := range []string{"a", "b", "d", "e"} {
			p.Give(who)
		}
		if p.used != 0 || len(p.held)+len(p.waiting)+len(served) != 0 {
			t.Errorf("an idle pool has %d used, %v held, %v waiting and %d served", p.used, p.held, p.waiting, len(served))
		}
	})
}
