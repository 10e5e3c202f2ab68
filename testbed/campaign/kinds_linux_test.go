package campaign

import "slices"

// A kind of fault does one thing to the hosts that it aims at.
type kind struct {
	name      string
	aim       func(c *cluster, target int) []*host
	inject    func(*strike) (hit bool, err error)
	sandboxed bool // it needs volumes or a network
}

var (
	wipeEnv     = &kind{"environment: wipe", environment, (*strike).wipe, false}
	wipeNode    = &kind{"agent: wipe", agent, (*strike).wipe, false}
	wipeShakily = &kind{"agent: power loss while it joins", agent, (*strike).wipeAndFlicker, true}
	flipBits    = &kind{"agent: flip bits", agent, (*strike).flip, false}
	blackout    = &kind{"every machine: power loss", everyDaemon, (*strike).cutPower, true}
	minority    = &kind{"leader: in a minority with a client", leader, (*strike).split, true}

	// serverKinds follow one another, since most start or stop a server.
	serverKinds = []*kind{
		minority,
		{"leader: SIGKILL", leader, (*strike).kill, false},
		{"leader: SIGSTOP", leader, (*strike).freeze, false},
		{"leader: SIGTERM", leader, (*strike).terminate, false},
		{"leader: power loss", leader, (*strike).cutPower, true},
		{"leader: isolated", leader, (*strike).isolate, true},
		{"leader: one-way partition", leader, (*strike).cutOneWay, true},
		{"leader: full disk", leader, (*strike).fillServer, true},
		{"leader: wipe and join", leader, (*strike).replace, false},
		{"leader: power loss while it starts", leader, (*strike).flicker, true},
		{"any server: power loss while it joins", server, (*strike).replaceAndFlicker, true},
		{"any server: SIGKILL", server, (*strike).kill, false},
		{"any server: wipe and join", server, (*strike).replace, false},
		{"any server: full disk", server, (*strike).fillServer, true},
		{"every server: power loss", everyServer, (*strike).cutPower, true},
	}
	// linkKinds run beside those, so that two servers may be in trouble at once.
	linkKinds = []*kind{
		{"any server: cut from another", server, (*strike).cutFromOneServer, true},
		{"any server: cut from some agents", server, (*strike).cutFromSomeAgents, true},
		{"client: cut from one server", oneClient, (*strike).cutFromOneServer, true},
		{"client: cut from some agents", oneClient, (*strike).cutFromSomeAgents, true},
		{"client: one-way partition", oneClient, (*strike).cutOneWay, true},
	}
	agentKinds = []*kind{
		{"agent: SIGKILL", agent, (*strike).kill, false},
		{"agent: SIGSTOP", agent, (*strike).freeze, false},
		{"agent: power loss", agent, (*strike).cutPower, true},
		{"agent: full disk", agent, (*strike).fillAgent, true},
		{"agent: restart on a full disk", agent, (*strike).restartFull, true},
		{"agent: power loss while it starts", agent, (*strike).flicker, true},
		{"agent: isolated", agent, (*strike).isolate, true},
		{"agent: one-way partition", agent, (*strike).cutOneWay, true},
		{"agent: cut from servers", agent, (*strike).cutFromServers, true},
		{"agent: cut from agents", agent, (*strike).cutFromAgents, true},
	}
	allKinds = slices.Concat([]*kind{wipeEnv, wipeNode, wipeShakily, flipBits, blackout}, serverKinds, linkKinds, agentKinds)
)

func agent(c *cluster, i int) []*host       { return c.agents[i:][:1] }
func environment(c *cluster, i int) []*host { return c.agents[i-i%envSize:][:envSize] }
func server(c *cluster, i int) []*host      { return c.servers[i%serverCount:][:1] }
func oneClient(c *cluster, i int) []*host   { return c.clients[i%clientCount:][:1] }
func everyServer(c *cluster, _ int) []*host { return c.servers }
func everyDaemon(c *cluster, _ int) []*host { return c.daemons() }

func leader(c *cluster, _ int) []*host {
	addr, _ := c.operator.lastSeen()
	return server(c, slices.IndexFunc(c.servers, func(h *host) bool { return h.addr == addr }))
}
