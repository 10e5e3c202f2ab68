//go:build hadoop

package testbed

import (
	"encoding/json"
	"flag"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var control = flag.Bool("control", false, "run Hadoop's contract tests against HDFS itself")

// What Hadoop 3.4.3 has, counting each set of parameters.
const contractClasses, contractTests = 18, 250

// skippedByHDFS are the contract tests that skip themselves on HDFS too: the client deletes one path at a time.
var skippedByHDFS = []string{"BulkDelete.testChildPaths", "BulkDelete.testDeletePathsDirectory", "BulkDelete.testDeleteSamePathsMoreThanOnce"}

// leftByFallow are the contract tests that fail on Fallow, with a part of what each says.
// docs/hadoop-clients.md gives the reasons.
var leftByFallow = map[string]string{"SafeMode.testSafeMode": "Fallow has no safe mode"}

func testContract(t *testing.T, j *jvm) {
	runContract(t, newGateway(t, j, "simple", 1, 3).conf, leftByFallow)
}

// TestContractOnHDFS shows that the binding is sound, and what HDFS itself skips.
func TestContractOnHDFS(t *testing.T) {
	if !*control {
		t.Skip("hadoop/run.sh control runs this")
	}
	h := startHDFS(t, startJVM(t, quickJVM), quickJVM, 2, "dfs.namenode.fs-limits.min-block-size", "0")
	runContract(t, h.conf, nil)
}

func runContract(t *testing.T, conf string, left map[string]string) {
	file := filepath.Join(t.TempDir(), "outcomes.json")
	cmd := program(t, quickJVM, inHadoopDir(t, "bin/hadoop"), "Contract", file)
	tests := installed(t, "jars/tests")
	cmd.Env = append(cmd.Env, "HADOOP_CONF_DIR="+conf, "HADOOP_USER_NAME=admin", "HADOOP_CLASSPATH="+tests+":"+tests+"/*")
	finish(t, cmd)
	text, err := os.ReadFile(file)
	check(t, err)
	var outcomes map[string]struct{ Result, Why string }
	check(t, json.Unmarshal(text, &outcomes))

	classes, count := map[string]bool{}, map[string]int{}
	for _, name := range slices.Sorted(maps.Keys(outcomes)) {
		got, want := outcomes[name], "passed"
		if left[name] != "" {
			want = "failed"
		} else if slices.Contains(skippedByHDFS, name) {
			want = "skipped"
		}
		if got.Result != want || !strings.Contains(got.Why, left[name]) {
			t.Errorf("%s %s, but should have %s %s\n%.2500s", name, got.Result, want, left[name], got.Why)
		}
		class, _, _ := strings.Cut(name, ".")
		classes[class] = true
		count[got.Result]++
	}
	for _, name := range slices.AppendSeq(slices.Clone(skippedByHDFS), maps.Keys(left)) {
		if _, ran := outcomes[name]; !ran {
			t.Errorf("%s is listed, but there is no such test", name)
		}
	}
	if len(classes) != contractClasses || len(outcomes) != contractTests {
		t.Errorf("ran %d tests of %d classes, want %d of %d", len(outcomes), len(classes), contractTests, contractClasses)
	}
	t.Logf("of %d tests, %d passed, %d were skipped and %d failed", len(outcomes), count["passed"], count["skipped"], count["failed"])
}
