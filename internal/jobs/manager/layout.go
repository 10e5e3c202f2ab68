package manager

import (
	"errors"
	"fmt"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// edgeReplicas is fewer than a file has by default: an edge's data is short-lived,
	// and can be made again.
	edgeReplicas = 2
	// The producers of a sort report about samplesPerRange keys for each of its
	// ranges between them, and each within these bounds.
	samplesPerRange           = 256
	leastSamples, mostSamples = 8, 1024
)

// A layout says where a job's data lies on its way from stage to stage.
//
// Each edge, and each stage's output, has a folder in the job's home. An attempt
// writes a file of its own there. Committing it moves that to parts/part-TASK,
// and the job's end moves an output's parts folder into place.
type layout struct {
	files     Files
	number    uint64
	spec      *spec.Job
	stages    []*record.Stage // as they were when the layout was made
	owner     auth.Identity   // likewise
	shipments []*wire.Shipped
	copyTo    string // if its tasks only copy their pieces to a folder
}

func newLayout(v *journal.View, files Files, number uint64, job *spec.Job, rec *record.Job) *layout {
	owner := directory.WithRights(v, auth.Identity{Role: auth.Job, Job: number, Name: rec.Owner, Federated: !rec.OwnPaths})
	return &layout{files: files, number: number, owner: owner, spec: job, stages: rec.Stages}
}

// shipped is where the files that came with the job are moved.
func (l *layout) shipped() string { return l.files.Home(l.number) + "/files" }

// ship has tasks get what is in the folder dir, if any, and the files that the spec
// names in the cluster.
func (l *layout) ship(dir string) {
	if dir != "" {
		l.shipments = append(l.shipments, &wire.Shipped{Path: dir})
	}
	for _, f := range l.spec.Files {
		if !f.Local {
			l.shipments = append(l.shipments, &wire.Shipped{Name: f.Name, Path: f.Path})
		}
	}
}

// A sink is a folder to which a stage's output goes.
type sink struct {
	dir         string
	destination string      // for an output
	codec       input.Codec // likewise
	answer      bool        // it holds the rows that a query returns
	from, to    int         // otherwise, the stages at its ends
	edge        spec.Edge   // how the second reads it
	slot        int         // and where it is among that one's sources, or among exports
}

func (k sink) leaves() bool { return k.edge == "" }

func (k sink) shuffled() bool          { return k.edge == spec.Shuffle || k.edge == spec.Sort }
func (k sink) attempt(n uint32) string { return fmt.Sprintf("%s/attempt-%d", k.dir, n) }
func (k sink) parts() string           { return k.dir + "/parts" }
func (k sink) part(task int) string    { return k.parts() + "/" + k.name(task) }

func (k sink) name(task int) string { return fmt.Sprintf("part-%05d%s", task, k.codec.Suffix()) }

func (l *layout) output(stage int) sink {
	s := l.spec.Stages[stage]
	return sink{dir: fmt.Sprintf("%s/%d-output", l.files.Home(l.number), stage), destination: s.Output, codec: s.Compress}
}

func (l *layout) export(stage, number int, destination string) sink {
	return sink{dir: fmt.Sprintf("%s/%d-export-%d", l.files.Home(l.number), stage, number), destination: destination, answer: destination == "", slot: number}
}

// exported returns the folder of an export's parts.
func (l *layout) exported(o *record.Origin) string {
	return l.export(int(o.Fragment), int(o.Export), "").parts()
}

// edge returns the sink that one of a stage's Sources writes for it.
func (l *layout) edge(to, slot int) sink {
	s := &l.spec.Stages[to]
	k := sink{to: to, slot: slot, edge: spec.Broadcast}
	if slot < len(s.From) {
		k.from, k.edge = s.From[slot], s.Edge
	} else {
		k.from = s.Side[slot-len(s.From)]
	}
	k.dir = fmt.Sprintf("%s/%d-to-%d-%d", l.files.Home(l.number), k.from, to, slot)
	return k
}

func (l *layout) sinks(stage int) (sinks []sink) {
	if out := l.output(stage); out.destination != "" {
		sinks = append(sinks, out)
	}
	for i, e := range l.spec.Stages[stage].SQL.GetExports() {
		sinks = append(sinks, l.export(stage, i, e.Destination))
	}
	for to := stage + 1; to < len(l.spec.Stages); to++ {
		for slot, from := range l.spec.Stages[to].Sources() {
			if from == stage {
				sinks = append(sinks, l.edge(to, slot))
			}
		}
	}
	return sinks
}

// sinksOf tells an attempt where to write.
func (l *layout) sinksOf(stage int, attempt uint32) (sinks []*wire.Sink) {
	for _, k := range l.sinks(stage) {
		s := &wire.Sink{Path: k.attempt(attempt), Compress: string(k.codec), Slot: uint32(k.slot)}
		if !k.leaves() {
			s.Reader = new(uint32(k.to))
		}
		if k.destination == "" {
			s.Replicas = edgeReplicas
		}
		switch partitions := l.stages[k.to].Partitions; k.edge {
		case spec.Shuffle:
			s.Partitions, s.Combine = partitions, l.spec.Stages[k.to].Combine
		case spec.Sort:
			s.Samples, s.Combine = min(max(samplesPerRange*partitions/l.stages[stage].Tasks, leastSamples), mostSamples), l.spec.Stages[k.to].Combine
		}
		sinks = append(sinks, s)
	}
	return sinks
}

// prepare takes from inheritance what this subcluster cannot tell of a destination.
func (l *layout) prepare(tx *journal.Tx, inheritance map[string]*record.Inode) error {
	err := l.files.MakeHome(tx, l.owner, l.number)
	for stage := range l.stages {
		for _, k := range l.sinks(stage) {
			like := inheritance[k.destination]
			if like == nil && k.destination != "" {
				like = l.files.Inheritance(tx.View, l.owner, k.destination)
			}
			err = errors.Join(err, l.files.MakeFolder(tx, l.owner, k.dir, like), l.files.MakeFolder(tx, l.owner, k.parts(), nil))
		}
	}
	return err
}
