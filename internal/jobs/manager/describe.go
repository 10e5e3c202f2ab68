package manager

import (
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// describe tells an agent all about a try but what depends on its attempt's number.
func (d *driver) describe(t *try) *wire.Task {
	s := t.stage
	task := &wire.Task{
		Job: idOf(d.number), JobNumber: d.number, Stage: s.Name, Index: uint32(t.index), Command: s.Run,
		Resources: wireResources(s.Resources), Timeout: int64(s.Timeout), Files: d.layout.shipments, CopyTo: d.layout.copyTo,
		Format: &wire.Format{Kind: string(s.Format.Kind), Record: s.Format.Record},
	}
	for _, p := range t.split.GetPieces() {
		task.Pieces = append(task.Pieces, wirePiece(p))
	}
	if t.streams() {
		task.Stream = t.conduit.id
	} else if s.source != nil {
		for _, slice := range s.source.pool.Divide(span.FromFlat(t.split.Spans)) {
			task.Pieces = append(task.Pieces, s.source.piece(slice))
		}
	}

	for slot := range s.Sources() {
		k := d.layout.edge(s.index, slot)
		if k.shuffled() {
			task.Share = s.shape.share(t.index, s.Edge)
		}
		switch {
		case s.SQL != nil:
			task.Slots = append(task.Slots, &wire.Slot{Paths: d.partsOf(k), Shared: k.shuffled()})
		case k.shuffled():
			task.Shuffled = append(task.Shuffled, d.partsOf(k)...)
		case k.edge == spec.OneToOne:
			task.Whole = append(task.Whole, k.part(t.index))
		case slot < len(s.From):
			task.Whole = append(task.Whole, d.partsOf(k)...)
		default:
			task.Broadcast = append(task.Broadcast, d.partsOf(k)...)
		}
	}
	if s.SQL != nil {
		task.Program, _ = proto.Marshal(s.SQL.Program) // it has been unmarshalled
		d.fail(d.enclose(task))
	}
	task.Env = d.environment(t, task.Pieces)
	return task
}

func (d *driver) partsOf(k sink) (paths []string) {
	for _, index := range d.graph.Tasks(k.from) {
		paths = append(paths, k.part(index))
	}
	return paths
}

func (d *driver) environment(t *try, pieces []*wire.Piece) (env []string) {
	s, variables := t.stage, t.stage.Variables(t.index)
	switch {
	case s.source == nil:
		variables["FALLOW_TASKS"] = fmt.Sprint(s.shape.tasks)
		if len(pieces) == 1 {
			variables["FALLOW_INPUT"] = pieces[0].Path
			variables["FALLOW_INPUT_OFFSET"], variables["FALLOW_INPUT_LENGTH"] = fmt.Sprint(pieces[0].Offset), fmt.Sprint(pieces[0].Length)
		}
	case s.source.oneFile:
		variables["FALLOW_INPUT"] = s.source.blocks[0].Path
	}
	all := map[string]string{}
	for _, layer := range []map[string]string{d.layout.spec.Env, s.Env, variables} {
		maps.Copy(all, layer)
	}
	for _, name := range slices.Sorted(maps.Keys(all)) {
		env = append(env, name+"="+all[name])
	}
	return env
}

func wirePiece(p *record.Piece) *wire.Piece {
	return &wire.Piece{Path: p.Path, File: p.File, Offset: p.Offset, Length: p.Length, FileSize: p.FileSize, Block: p.Block}
}
