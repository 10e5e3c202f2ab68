package cli

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/tenancy"
)

const demoOutput = "/demo/words"

const demoJob = `name: wordcount
stages:
  - name: split
    input: ` + demoInput + `
    tasks: 6
    run: tr -cs A-Za-z '\n' | sed '/^$/d'; sleep 3   # lingers, to be caught at work
  - name: count
    from: split
    edge: shuffle
    tasks: 3
    run: uniq -c
    output: ` + demoOutput + "\n"

func (d *demo) countWords(ctx context.Context) error {
	d.say("%s", demoJob)
	id, err := d.client.Submit(ctx, "wordcount.yaml", []byte(demoJob))
	if err != nil {
		return err
	}
	spiked, wiped, err := d.pickVictims(ctx, id)
	if err != nil {
		return err
	}
	d.say("Tenant %s takes 95%% of %s, where a task is running.", d.tenantOf[spiked], spiked)
	d.dials[spiked].Set(tenancy.Usage{CPU: 0.95})
	defer d.dials[spiked].Set(tenancy.Usage{CPU: demoCalm})
	d.say("Tenant %s reimages %s: its task and all its copies are gone.\n", d.tenantOf[wiped], wiped)
	if err := d.cluster.Reimage(ctx, wiped); err != nil {
		return err
	}

	job, err := d.client.Wait(ctx, id, nil)
	if err != nil {
		return err
	}
	attempts, err := d.client.Attempts(ctx, id)
	if err != nil {
		return err
	}
	table(d.stdout, attempts, attemptHeader, attemptCells)
	if job.State != client.Succeeded {
		return fmt.Errorf("the word count %s: %s", job.State, job.Error)
	}
	d.say("\nThe job succeeded in %s.", took(job.Submitted, job.Finished))
	return nil
}

// pickVictims waits until the job is running on two nodes, and returns them.
func (d *demo) pickVictims(ctx context.Context, id string) (a, b string, err error) {
	for wait := backoff.For(d.patience); wait.Wait(ctx); {
		attempts, err := d.client.Attempts(ctx, id)
		if err != nil {
			return "", "", err
		}
		running := slices.DeleteFunc(attempts, func(t client.Attempt) bool { return t.State != client.Running })
		for _, t := range running {
			if t.Node != running[0].Node {
				return running[0].Node, t.Node, nil
			}
		}
	}
	return "", "", cmp.Or(context.Cause(ctx), fmt.Errorf("%s never ran on two nodes at once", id))
}

func (d *demo) compare(ctx context.Context, want map[string]int) error {
	parts, err := d.client.Glob(ctx, demoOutput+"/part-*")
	if err != nil {
		return err
	}
	got, total := map[string]int{}, 0
	for _, part := range parts {
		text, err := fs.ReadFile(d.client.FS(ctx), part[1:])
		if err != nil {
			return err
		}
		for line := range strings.Lines(string(text)) {
			number, word, _ := strings.Cut(strings.TrimSpace(line), " ")
			n, err := strconv.Atoi(number)
			if err != nil || got[word] != 0 {
				return fmt.Errorf("%s has a bad or repeated line: %q", part, line)
			}
			got[word], total = n, total+n
		}
	}
	if !maps.Equal(got, want) {
		return fmt.Errorf("the cluster's count (%d different words) differs from the one made locally (%d)", len(got), len(want))
	}

	words := slices.SortedFunc(maps.Keys(got), func(a, b string) int { return cmp.Or(got[b]-got[a], cmp.Compare(a, b)) })
	var top []string
	for _, word := range words[:min(len(words), 5)] {
		top = append(top, fmt.Sprintf("%s (%d)", word, got[word]))
	}
	d.say("%s, %d of them different. The commonest: %s.", count(total, "word"), len(got), strings.Join(top, ", "))
	d.say("Every count matches the one made locally.")
	return nil
}
