package testbed

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/fallow/fallow/"

// layers says which others each layer may import, along with what those may.
// A folder of internal that is not named is a leaf: it imports only leaves.
var layers = map[string][]string{
	"tenancy":   {},
	"classify":  {"tenancy"},
	"placement": {"classify"},
	"scheduler": {"classify"},
	"client":    {},
	"storage":   {"placement", "client"},
	"jobs":      {"scheduler", "client"},
	"census":    {"storage"},
	"overview":  {"census"},
	"daemon":    {"overview", "jobs"},
	"sim":       {"placement", "jobs"},
	"bench":     {"daemon"},
	"cli":       {"bench", "sim"},
}

func layerOf(pkg string) string {
	layer, _, _ := strings.Cut(strings.TrimPrefix(strings.TrimPrefix(pkg, module), "internal/"), "/")
	return layer
}

func mayImport(from, to string) bool {
	_, named := layers[to]
	return from == to || !named || slices.ContainsFunc(layers[from], func(next string) bool { return mayImport(next, to) })
}

func goCommand(t *testing.T, env []string, args ...string) string {
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Env, cmd.Stderr = "..", append(os.Environ(), env...), t.Output()
	out, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	return string(out)
}

func TestLayersImportOnlyThoseBelow(t *testing.T) {
	for line := range strings.Lines(goCommand(t, nil, "list", "-f", "{{.ImportPath}} {{join .Imports \" \"}}", "./client/...", "./internal/...")) {
		pkgs := strings.Fields(line)
		for _, imported := range pkgs[1:] {
			if strings.HasPrefix(imported, module) && !mayImport(layerOf(pkgs[0]), layerOf(imported)) {
				t.Errorf("%s imports %s", pkgs[0], imported)
			}
		}
	}
}

func TestClientIsLight(t *testing.T) {
	deps := goCommand(t, []string{"CGO_ENABLED=1"}, "list", "-deps", "-f", "{{if not .Standard}}{{.ImportPath}} {{len .CgoFiles}}{{end}}", "./client")
	for line := range strings.Lines(deps) {
		pkg, cgoFiles, _ := strings.Cut(strings.TrimSpace(line), " ")
		if cgoFiles != "0" || strings.Contains(pkg, "pebble") || strings.Contains(pkg, "etcd") || strings.Contains(pkg, "duckdb") {
			t.Errorf("a program that imports client links %s", pkg)
		}
	}
	if !strings.Contains(deps, "google.golang.org/grpc") {
		t.Errorf("the list of dependencies is not to be believed:\n%s", deps)
	}
}
