package client_test

import (
	"fmt"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
)

func TestCheckCountsWhatOneFailureWouldLose(t *testing.T) {
	c := start(t, 0)
	// Five tenants, three and two in two environments, and all in one rack.
	for i := range 5 {
		name := fmt.Sprint("n", i)
		c.Add(daemon.AgentConfig{Name: name, Tenant: name, Env: fmt.Sprint("e", i%2), Rack: "r"})
	}
	for name, want := range map[string]struct {
		opts *client.CreateOptions
		client.Risks
	}{
		"three": {nil, client.Risks{Rack: 1}},
		"coded": {threePlusTwo(), client.Risks{Environment: 1, Rack: 1}},
		"one":   {&client.CreateOptions{Replicas: 1}, client.Risks{Environment: 1, Tenant: 1, Rack: 1}},
	} {
		c.put(name, random(60_000), want.opts)
		if h, err := c.Client.Check(t.Context(), name); err != nil || h.AtRisk != want.Risks || h.Narrow != 0 {
			t.Errorf("%s: got %+v and error %v, want %+v", name, h, err, want.Risks)
		}
	}
}
