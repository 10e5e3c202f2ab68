package outage

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/sim/fleet"
	"github.com/fallow/fallow/internal/tenancy/historyfile"
)

func TestReimagesMatchThePaper(t *testing.T) {
	const fleets, months = 8, 36
	var tenants, nodes float64
	for seed := range uint64(fleets) {
		rng := fleet.Random(seed, "")
		f, err := fleet.Shape{Nodes: 2000, Adjacent: 10}.Modelled(400, rng)
		if err != nil {
			t.Fatal(err)
		}
		counts, back := make([]int, len(f)), map[int32]Outage{}
		for _, o := range Reimages(f, months*month, rng) {
			if last, ok := back[o.Node]; ok && o.Down <= last.Up || o.Up-o.Down < leastAway {
				t.Fatalf("%v follows %v", o, last)
			}
			counts[o.Node]++
			back[o.Node] = o
		}
		for _, tenant := range f.Tenants() {
			sum := 0
			for _, n := range tenant.Nodes {
				if sum += counts[n]; counts[n] <= months {
					nodes += 1.0 / 2000 / fleets
				}
			}
			if sum <= months*len(tenant.Nodes) {
				tenants += 1.0 / 400 / fleets
			}
		}
	}
	if math.Abs(tenants-0.8) > 0.03 || math.Abs(nodes-0.9) > 0.03 {
		t.Errorf("%.3f of tenants and %.3f of nodes are reimaged at most monthly, want 0.8 and 0.9", tenants, nodes)
	}
}

func TestReadLog(t *testing.T) {
	const header = "time,server,event\n"
	const plain = "[{0 0s 1m0s}] [{0 2m0s 3m0s}]"
	for _, c := range []struct{ name, text, want string }{
		{"plain", header + "0,a,down\n60,a,up\n120,b,down\n180,b,up", plain},
		{"unsorted and repeated", header + "180,b,up\n0,a,down\n60,a,up\n" + header + "120,b,down\n0,a,down\n", plain},
		{"from a spreadsheet", "\ufeffFaults\r\n\r\nHost;Note;Time (UTC);State\r\nA ;\"x;\ny\";31/01/2024 09:00;DOWN\r\n;;;\r\na;;31/01/2024 09:01;Up\r\n" +
			"# a note\r\nb;;31/01/2024 09:02;down\r\nb;;31/01/2024 09:03;up\r\n", plain},
		{"overlapping faults", header + "0,a,down\n10,a,down\n20,a,up\n30,a,up\n40,a,down\n50,a,up", "[{0 0s 30s} {0 40s 50s}]"},
		{"one takes over", header + "0,a,down\n10,a,down\n10,a,up\n30,a,up", "[{0 0s 30s}]"},
		{"back at once", header + "0,a,up\n0,a,down\n9,b,up", "[{0 0s 0s}] []"},
		{"never back", header + "0,a,down\n60,b,up", "[{0 0s 1m0s}] []"},

		{"empty", "", "log:1: no header with the columns time, server, event"},
		{"no faults", header + "0,a,up", "log: no faults"},
		{"an unknown event", header + "\n0,a,reboot", `log:3: the event is "reboot"`},
		{"no server", header + "0,,down", "log:2: the server is empty"},
		{"no time", header + "0,a,down\n,a,up", "log:3: the time is empty"},
		{"a bad time", "title\n" + header + "0,a,down\n\nsoon,a,up", `log:5: time "soon"`},
		{"day or month", header + "01/02/2024 09:00,a,down", "--time-format"},
		{"a slip in a time", header + "1700000000,a,down\n170000000,a,up", "log:2: the time is over ten years after that on line 3"},
		{"an open quote", header + "0,\"a,down\n1,a,up", "log:2: "},
		{"two racks", "time,server,event,rack\n0,a,down,1\n1,a,up,2", `log:3: server "a" has another tenant, env or rack on line 2`},
	} {
		log, err := ReadLog(strings.NewReader(c.text), "log", historyfile.Options{})
		if wantsLog := c.want[0] == '['; err != nil || !wantsLog {
			if err == nil || wantsLog || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%s: error %v, want %s", c.name, err, c.want)
			}
			continue
		}
		var got []string
		for _, s := range log.servers {
			got = append(got, fmt.Sprint(s.outages))
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s: got %v, want %s", c.name, got, c.want)
		}
	}
}

func TestLogSaysWhereServersAre(t *testing.T) {
	log, err := ReadLog(strings.NewReader("time,server,event,tenant,rack\n5,a,down,shop,r7\n0,b,down"), "log", historyfile.Options{})
	if err != nil {
		t.Fatal(err)
	}
	rng := fleet.Random(1, "")
	f, err := fleet.Shape{Nodes: 10, Adjacent: 1}.Modelled(10, rng)
	if err != nil {
		t.Fatal(err)
	}
	before := slices.Clone(f)
	outages := log.Onto(f, rng)
	if a, b := f[outages[1].Node], f[outages[0].Node]; a.Tenant != "shop" || a.Env != "shop" || a.Rack != "r7" || b != before[outages[0].Node] {
		t.Errorf("a is %+v and b is %+v", a, b)
	}
}
