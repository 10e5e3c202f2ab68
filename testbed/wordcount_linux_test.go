package testbed

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/daemon/daemontest"
)

const wordCount = `name: wordcount
stages:
  - name: split
    input: /src
    retries: 0
    run: tr -cs A-Za-z0-9_ '\n' | sed '/^$/d'; [ $FALLOW_ATTEMPT != 1 ] || sleep 600
  - name: count
    from: split
    tasks: 4
    retries: 0
    run: uniq -c
    output: /out/words
`

const localWordCount = `tr -cs A-Za-z0-9_ '\n' | sed '/^$/d' | sort | uniq -c`

// textOf returns a tree's files as a task's input has them: decompressed, and each
// with its last newline.
func textOf(dir string) (*bytes.Buffer, error) {
	all := new(bytes.Buffer)
	return all, filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err != nil || !e.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		var text io.Reader = bytes.NewReader(data)
		switch {
		case err != nil:
		case filepath.Ext(path) == ".gz":
			text, err = gzip.NewReader(text)
		case filepath.Ext(path) == ".zst":
			text, err = zstd.NewReader(text, zstd.WithDecoderConcurrency(1))
		}
		if err == nil {
			_, err = all.ReadFrom(io.MultiReader(text, strings.NewReader("\n")))
		}
		return err
	})
}

// TestWordCountOverGoSource takes one folder of Go's source tree, or at full size
// the whole of it.
func TestWordCountOverGoSource(t *testing.T) {
	c := newCluster(t, 6, "--dead-after", "3s")
	root, err := exec.Command("go", "env", "GOROOT").Output()
	c.must(err)
	source := filepath.Join(strings.TrimSpace(string(root)), "src")
	if !daemontest.Full() {
		source = filepath.Join(source, "go")
	}
	source, err = filepath.EvalSymlinks(source)
	c.must(err)
	c.fallow("fs", "put", source, "/src")

	// The first attempt lingers, so its node is sure to die in the middle of the
	// job: with a task, and with copies of the input and of the shuffle.
	id := c.submit(wordCount)
	var victim string
	c.eventually(func() error {
		attempts := listing[job](c, "job", "show", id).Attempts
		if len(attempts) < 2 || attempts[len(attempts)-1].State != "succeeded" {
			return errors.New("the job has hardly begun")
		}
		victim = attempts[0].Node
		return nil
	})
	c.kill(victim)
	c.fallow("job", "wait", id)

	local := exec.Command("sh", "-c", localWordCount)
	local.Env = append(os.Environ(), "LC_ALL=C")
	local.Stdin, err = textOf(source)
	c.must(err)
	counted, err := local.Output()
	c.must(err)
	want := sortedLines(string(counted))
	if got := sortedLines(c.fallow("fs", "cat", "/out/words/part-*")); !slices.Equal(got, want) || len(want) < 1000 {
		t.Errorf("the cluster counts %d different words and sort %d, or their counts differ", len(got), len(want))
	}
	if first := listing[job](c, "job", "show", id).Attempts[0]; first.State != "failed" {
		t.Errorf("the killed agent's attempt is %s", first.State)
	}

	c.kill(slices.Collect(maps.Keys(c.running))...)
	for name := range c.args {
		c.start(name)
	}
	c.awaitNodes(6)
	c.checkTree(source, "src")
	if got := sortedLines(c.fallow("fs", "cat", "/out/words/part-*")); !slices.Equal(got, want) {
		t.Error("the job's output has changed with the restart")
	}
	if j := listing[job](c, "job", "show", id); j.State != "succeeded" {
		t.Errorf("after the restart the job is %s", j.State)
	}
	c.awaitHealth()
}

func sortedLines(text string) []string { return slices.Sorted(strings.Lines(text)) }

// checkTree compares every file under source with the stored one.
func (c *cluster) checkTree(source, stored string) {
	files := c.client().FS(c.Context())
	var reads errgroup.Group
	reads.SetLimit(8)
	c.must(fs.WalkDir(os.DirFS(source), ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		reads.Go(func() error {
			want, err := os.ReadFile(filepath.Join(source, name))
			if err != nil {
				return err
			}
			got, err := fs.ReadFile(files, stored+"/"+name)
			if err == nil && !bytes.Equal(got, want) {
				c.Errorf("%s differs", name)
			}
			return err
		})
		return nil
	}))
	c.must(reads.Wait())
}
