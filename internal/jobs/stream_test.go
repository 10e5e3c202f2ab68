package jobs_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/tenancy"
)

// crawl copies ten lines of its input a second, and logs as hang does after the first.
const crawl = `{ read -r l && echo "$l"; echo hanging >&2; while read -r l; do echo "$l"; sleep 0.1; done; }`

// numbered returns n lines of 1,000 bytes, so that few of them fill a pipe.
func numbered(n int) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, "%0999d\n", i)
	}
	return text.String()
}

// consumed returns how many bytes the attempts that have succeeded have had.
func (c cluster) consumed(id string) (total int) {
	for _, a := range c.attempts(id) {
		if a.State == client.Succeeded {
			total += int(a.BytesIn)
		}
	}
	return total
}

func TestAttemptsFollowCoresAndNotBlocksOrFiles(t *testing.T) {
	c := start(t, 3)
	text := numbered(3000)
	c.Must(c.write("/in/blocks", text[:1_000_000], &client.CreateOptions{BlockSize: 64 << 10}))
	c.Must(c.write("/in/coded", text[1_000_000:2_900_000], &client.CreateOptions{Coding: &client.Coding{Data: 2, Parity: 1}}))
	for i := range 50 {
		c.put(fmt.Sprint("/in/small/", i), text[2_900_000+2000*i:][:2000])
	}
	job := c.run(` [{name: a, input: /in, slice: 16KiB, run: cat, output: /out}]`, client.Succeeded)
	c.wantLines("/out", text)
	equal(t, "bytes in", c.consumed(job.ID), len(text))
	// Six fit at once. One may start in the room of another that has found no more.
	if s := job.Stages[0]; s.Tasks < 2 || s.Tasks > 12 || s.Succeeded != s.Tasks || s.StreamedBytes != int64(len(text)) {
		t.Errorf("the stage is %+v", s)
	}
}

func TestFormats(t *testing.T) {
	c := start(t, 2)
	long := "\xef\xbb\xbfone\r\n" + strings.Repeat("longer than a slice ", 30_000) + "\r\nlast"
	c.put("/text/long", long)
	var gz bytes.Buffer
	w := gzip.NewWriter(&gz)
	_, _ = w.Write([]byte(numbered(500)))
	c.Must(w.Close())
	c.Must(c.write("/packed/a.gz", gz.String(), &client.CreateOptions{BlockSize: 4096}))
	z, _ := zstd.NewWriter(nil)
	c.put("/packed/b.zst", string(z.EncodeAll([]byte("from\nzstd"), nil)))
	c.put("/packed/plain", "plain\n")
	c.put("/records", strings.Repeat("ab\ncdef", 3000))
	c.put("/whole/empty", "")
	c.put("/whole/full", "a\nb")

	c.run(`
- {name: lines, input: /text, slice: 4KiB, run: cat, output: /out/lines}
- {name: text, input: /text, slice: 4KiB, format: text, run: cat, output: /out/text}
- {name: packed, input: /packed, run: cat, output: /out/packed}
- {name: stated, input: /packed, tasks: 3, run: cat, output: /out/stated}
- {name: records, input: /records, record: 7, slice: 1KiB, run: cat, output: /out/records}
- {name: whole, input: /whole, format: whole, run: 'printf $FALLOW_INPUT:; cat', output: /out/whole}`, client.Succeeded)
	c.wantLines("/out/lines", long+"\n")
	c.wantLines("/out/text", strings.ReplaceAll(long[3:], "\r", "")+"\n")
	c.wantLines("/out/packed", numbered(500)+"from\nzstd\nplain\n")
	c.wantLines("/out/stated", numbered(500)+"from\nzstd\nplain\n")
	records := 0
	for _, part := range c.parts("/out/records") {
		equal(t, "what is not whole records", strings.ReplaceAll(part, "ab\ncdef", ""), "")
		records += len(part) / 7
	}
	equal(t, "records", records, 3000)
	c.wantParts("/out/whole", "/whole/empty:", "/whole/full:a\nb")

	c.run(`
- {name: gzip, input: /packed/plain, tasks: 2, run: cat, output: /repacked/gzip, compress: gzip}
- {name: zstd, input: /packed/plain, tasks: 2, run: cat, output: /repacked/zstd, compress: zstd}`, client.Succeeded)
	c.run(` [{name: a, input: [/repacked/*/*.gz, /repacked/*/*.zst], run: cat, output: /unpacked}]`, client.Succeeded)
	c.wantLines("/unpacked", "plain\nplain\n")

	c.put("/packed/bad.gz", "not gzip at all")
	contains(t, "the error", c.run(` [{name: a, input: /packed, run: cat}]`, client.Failed).Error, "/packed/bad.gz is damaged")
}

func TestOthersTakeWhatASlowNodeHasNotGotTo(t *testing.T) {
	c := start(t, 1)
	text := numbered(4000)
	c.put("/in", text)
	id := c.submit(` [{name: a, input: /in, cores: 2, slice: 1MiB, output: /out, run: 'if [ $FALLOW_NODE = n1 ]; then ` + crawl + `; else cat; fi'}]`)
	c.awaitHang(id, 1) // and all of the input is in n1's buffer
	c.Add(daemon.AgentConfig{Name: "fast"})
	c.awaitEnd(id, client.Succeeded) // which at n1's pace would outlast the test
	c.wantLines("/out", text)
}

func TestRisingTenantClosesTheStreamAndLosesNothing(t *testing.T) {
	c := start(t, 1)
	text := numbered(4000)
	c.put("/in", text)
	id := c.submit(` [{name: a, input: /in, cores: 2, output: /out, run: 'if [ $FALLOW_ATTEMPT = 1 ]; then ` + crawl + `; else cat; fi'}]`)
	c.awaitHang(id, 1)
	c.SetUsage("n1", tenancy.Usage{CPU: 0.5})
	job := c.await(id, func(j *client.Job) bool { return j.Stages[0].Succeeded+j.Stages[0].Evicted > 0 })
	c.wantAttempts(id, "a succeeded")
	contains(t, "the note", c.attempts(id)[0].Note, "closed early", "50% of the CPU")
	if s := job.Stages[0]; s.StreamedBytes == 0 || s.StreamedBytes == s.InputBytes || s.Tasks != 2 {
		t.Errorf("the stage is %+v", s)
	}

	// What it has committed outlasts the server too.
	c.Must(c.StopServer())
	c.Must(c.StartServer(t.Context()))
	c.addLargeNode()
	c.awaitEnd(id, client.Succeeded)
	c.wantLines("/out", text)
	equal(t, "bytes in", c.consumed(id), len(text))
}

func TestStreamOutlivesEvictionFailureAndALostNode(t *testing.T) {
	c := start(t, 3)
	text := numbered(3000)
	c.put("/in", text)
	id := c.submit(`
- name: a
  input: /in
  cores: 2
  slice: 64KiB
  output: /out
  run: |
    case $FALLOW_ATTEMPT in
    [123]) head -n 50; ` + hang + `;;
    4) head -n 50; exit 1;;
    *) cat;;
    esac`)
	starved, wiped, deaf := c.awaitHang(id, 1).Node, c.awaitHang(id, 2).Node, c.awaitHang(id, 3).Node
	c.SetUsage(starved, tenancy.Usage{Memory: 0.9})
	c.SetUsage(deaf, tenancy.Usage{CPU: 0.5}) // its command does not see the end of its input
	c.Must(c.Reimage(t.Context(), wiped))
	job := c.awaitEnd(id, client.Succeeded)
	c.wantLines("/out", text)
	if s := job.Stages[0]; s.Evicted != 2 || s.Failed != 2 {
		t.Errorf("the stage is %+v", s)
	}
}

func TestCommandsThatMistreatTheirStreamEnd(t *testing.T) {
	c := start(t, 2)
	c.put("/in", numbered(2000))
	const stage = " [{name: a, input: /in, slice: 256KiB, "
	for _, quitter := range []string{"true", "head -n 1", "exec <&-; sleep 0.05"} {
		job := c.run(stage+"run: '"+quitter+"'}]", client.Succeeded)
		attempts := c.attempts(job.ID)
		if len(attempts) > 100 || !slices.ContainsFunc(attempts, func(a client.Attempt) bool { return strings.Contains(a.Note, "exited before the end of its input") }) {
			t.Errorf("%s had %d attempts, the first %+v", quitter, len(attempts), attempts[0])
		}
	}
	for keys, want := range map[string]string{
		`run: exit 3`:                                "exit status 3",
		`run: 'test -z "$(grep 01234$)"'`:            "exit status 1",
		`run: sleep 86400, timeout: 100ms`:           "longer than its timeout",
		`run: 'yes >&2', timeout: 300ms, retries: 0`: "longer than its timeout",
	} {
		job := c.run(stage+keys+"}]", client.Failed)
		contains(t, keys, job.Error, want)
		if n := len(c.attempts(job.ID)); n > 100 {
			t.Errorf("%s had %d attempts", keys, n)
		}
	}
}

func TestOneBadNodeFailsNoStream(t *testing.T) {
	c := start(t, 3)
	text := numbered(2000)
	c.put("/in", text)
	job := c.run(` [{name: a, input: /in, slice: 16KiB, output: /out, run: 'test $FALLOW_NODE != n1 && cat'}]`, client.Succeeded)
	c.wantLines("/out", text)
	if job.Stages[0].Failed == 0 {
		t.Error("nothing ran on the bad node")
	}
}

func TestNoAttemptStartsWhereAllThatIsLeftHasFailed(t *testing.T) {
	c := start(t, 1)
	text := numbered(2000)
	c.put("/in", text)
	id := c.submit(`
- name: a
  input: /in
  cores: 2
  slice: 16KiB
  output: /out
  run: |
    case $FALLOW_ATTEMPT in
    1) echo hanging >&2; sleep 5; exit 1;; # which outlasts a request's wait for a better node
    2) cat; exit 1;;
    *) cat;;
    esac`)
	c.awaitHang(id, 1)
	c.Add(daemon.AgentConfig{Name: "n2"})
	c.awaitEnd(id, client.Succeeded)
	c.wantLines("/out", text)
	if a := c.attempts(id); a[2].Started.Before(a[0].Finished) {
		t.Errorf("the input that failed on n2 was kept for n1, yet this began: %+v", a[2])
	}
}

func TestShortJobStartsBesideOneThatFillsTheCluster(t *testing.T) {
	c := start(t, 0)
	c.Add(daemon.AgentConfig{Name: "n1", Overcommit: 2})
	long := c.submit(` [{name: a, tasks: 3, run: '` + hang + `'}]`)
	c.awaitHang(long, 2)
	c.run(` [{name: a, tasks: 4, run: cat}]`, client.Succeeded)
	c.wantAttempts(long, "a running, a running")
}
