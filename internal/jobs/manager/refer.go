package manager

import (
	"cmp"
	"context"
	"time"

	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// refer returns where a router is to send a planned submission, or nil if it is to stay.
func (m *Manager) refer(s *submission) (*wire.Referral, error) {
	if !s.choose || s.script != nil && len(s.script.Fragments)+len(s.script.Changes) == 0 {
		return nil, nil
	}
	subcluster, here, err := m.Federation.Choose(s.input(), s.firstOutput(), s.nodes(), s.firm)
	if here || err != nil {
		return nil, err
	}
	return &wire.Referral{Subcluster: subcluster}, nil
}

// referSchedule returns where a schedule belongs, should there be none of its name yet. That
// goes by the job of its next slot, as far as it can be planned by now.
func (m *Manager) referSchedule(ctx context.Context, s *submission) (*wire.JobRef, error) {
	slot := s.job.Schedule.Next(time.Now())
	s.job.Bind(slot)
	s.timing = &record.Timing{Slot: slot.UnixNano()}
	_ = m.Journal.View(func(v *journal.View) error { return m.plan(ctx, v, s) }) // its input may be yet to come
	subcluster, _, err := m.Federation.Choose(s.input(), s.firstOutput(), s.nodes(), false)
	return &wire.JobRef{Referral: &wire.Referral{Subcluster: subcluster, Schedule: s.job.Name}}, err
}

// input returns how much the job reads in each subcluster. A file counts once.
func (s *submission) input() map[string]int64 {
	sizes := map[uint64]int64{}
	note := func(pieces []*record.Piece) {
		for _, p := range pieces {
			sizes[p.File] = p.FileSize
		}
	}
	for _, stage := range s.plans {
		for _, split := range stage.splits {
			note(split.Pieces)
		}
	}
	for _, f := range s.script.GetFragments() {
		for _, source := range f.Program.GetSources() {
			note(source.Files)
		}
	}
	input := map[string]int64{}
	for file, size := range sizes {
		input[s.homes[file]] += size
	}
	return input
}

// nodes returns how many the job needs, since its tasks code their output where they run.
func (s *submission) nodes() int {
	nodes := 1
	for _, like := range s.inheritance {
		nodes = max(nodes, like.GetCoding().Scheme().Shards())
	}
	return nodes
}

// firstOutput returns the first path that the job writes, or else a table that it changes.
func (s *submission) firstOutput() string {
	if paths := destinations(s.job); len(paths) > 0 {
		return paths[0]
	}
	return cmp.Or(s.writes()...)
}

// destinations returns the paths to which a job's stages send files.
func destinations(job *spec.Job) (paths []string) {
	for _, s := range job.Stages {
		if s.Output != "" {
			paths = append(paths, s.Output)
		}
		for _, e := range s.SQL.GetExports() {
			if e.Destination != "" {
				paths = append(paths, e.Destination)
			}
		}
	}
	return paths
}
