package namenode

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"path"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/wire"
)

// A retry must reach the one call that makes its change, which remembers having made it. So
// nothing here gives up for what it finds beforehand, if the change itself could have caused that.

// modeOf drops the bits that HDFS ignores.
func modeOf(p *pb.Permission) uint32 { return p.GetPerm() & (sticky | 0o777) }

// Mkdirs is mkdirs.
func (s *Service) Mkdirs(ctx context.Context, req *pb.MkdirsRequest) (*pb.BoolResponse, error) {
	return at(req.GetPath(), func(p string) (*pb.BoolResponse, error) {
		_, err := s.files.Mkdir(ctx, &wire.MkdirRequest{Path: p, Mode: modeOf(req.Permission), Parents: req.GetParents()})
		if errors.Is(err, fs.ErrExist) {
			if info, _ := s.stat(ctx, p); info.GetDir() {
				err = nil
			}
		}
		return answer(true, err)
	})
}

// Delete is delete. It is false for what is not there, and for the root.
func (s *Service) Delete(ctx context.Context, req *pb.DeleteRequest) (*pb.BoolResponse, error) {
	return at(req.GetPath(), func(p string) (*pb.BoolResponse, error) {
		if p == "/" {
			page, err := s.files.List(ctx, &wire.ListRequest{Path: p})
			if len(page.GetEntries()) > 0 && !req.GetRecursive() {
				err = fault.ErrNotEmpty
			}
			return answer(false, err)
		}
		_, err := s.files.Remove(ctx, &wire.RemoveRequest{Path: p, Recursive: req.GetRecursive()})
		if missing(err) {
			return answer(false, nil)
		}
		return answer(true, err)
	})
}

// Move is the older rename. It moves into a destination that is a folder, and is false
// where the source or the destination's folder is missing, or the name is taken.
func (s *Service) Move(ctx context.Context, req *pb.RenameRequest) (*pb.BoolResponse, error) {
	to, err := clean(req.GetTo())
	if err != nil {
		return nil, err
	}
	return at(req.GetFrom(), func(from string) (*pb.BoolResponse, error) {
		if info, err := s.stat(ctx, to); info.GetDir() {
			to = path.Join(to, path.Base(from))
		} else if err != nil && !missing(err) {
			return nil, err
		}
		if from == "/" || from != to && within(to, from) {
			return answer(false, nil)
		}
		_, err := s.files.Rename(ctx, &wire.RenameRequest{From: from, To: to})
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrExist) {
			return answer(false, nil)
		}
		return answer(true, err)
	})
}

// Rename is rename2.
func (s *Service) Rename(ctx context.Context, req *pb.RenameRequest) (*pb.Empty, error) {
	to, err := clean(req.GetTo())
	if err != nil {
		return nil, err
	}
	return at(req.GetFrom(), func(from string) (*pb.Empty, error) {
		_, err := s.files.Rename(ctx, &wire.RenameRequest{From: from, To: to, Overwrite: req.GetOverwrite()})
		switch {
		case err == nil && from == to:
			err = exception.FileAlreadyExists.Newf("the source and the destination are both %s", to)
		case errors.Is(err, fs.ErrExist):
			err = &exception.Error{Class: exception.Of(err).Class, Message: about(to, err).Error()}
		case errors.Is(err, fs.ErrInvalid):
			err = exception.IO.Newf("%s cannot be renamed to %s: %v", from, to, err)
		}
		return &pb.Empty{}, err
	})
}

// Truncate is truncate. It is always done at once.
func (s *Service) Truncate(ctx context.Context, req *pb.TruncateRequest) (*pb.BoolResponse, error) {
	return at(req.GetPath(), func(p string) (*pb.BoolResponse, error) {
		_, err := s.files.Truncate(ctx, &wire.TruncateRequest{Path: p, Size: req.GetLength()})
		if errors.Is(err, fault.ErrIsDir) {
			return nil, notAFile(p)
		}
		return answer(true, err)
	})
}

// Concat is concat.
func (s *Service) Concat(ctx context.Context, req *pb.ConcatRequest) (*pb.Empty, error) {
	return at(req.GetTarget(), func(p string) (*pb.Empty, error) {
		concat := &wire.ConcatRequest{Target: p}
		for _, source := range req.Sources {
			source, err := clean(source)
			if err != nil {
				return nil, err
			}
			concat.Sources = append(concat.Sources, source)
		}
		return done(s.files.Concat(ctx, concat))
	})
}

func (s *Service) setAttributes(ctx context.Context, p string, req *wire.SetAttributesRequest) (*pb.Empty, error) {
	return at(p, func(p string) (*pb.Empty, error) {
		req.Path = p
		return done(s.files.SetAttributes(ctx, req))
	})
}

// SetPermission is setPermission.
func (s *Service) SetPermission(ctx context.Context, req *pb.SetPermissionRequest) (*pb.Empty, error) {
	if req.Permission == nil {
		return nil, exception.IllegalArgument.Newf("the request has no permission")
	}
	return s.setAttributes(ctx, req.GetPath(), &wire.SetAttributesRequest{Mode: new(modeOf(req.Permission))})
}

// SetOwner is setOwner. An empty name is left as it is.
func (s *Service) SetOwner(ctx context.Context, req *pb.SetOwnerRequest) (*pb.Empty, error) {
	given := func(name string) *string {
		if name == "" {
			return nil
		}
		return new(wire.Text(name))
	}
	return s.setAttributes(ctx, req.GetPath(), &wire.SetAttributesRequest{Owner: given(req.GetOwner()), Group: given(req.GetGroup())})
}

// SetTimes is setTimes.
func (s *Service) SetTimes(ctx context.Context, req *pb.SetTimesRequest) (*pb.Empty, error) {
	const latest = math.MaxInt64 / int64(time.Millisecond)
	var set [2]*int64
	for i, millis := range []int64{req.GetModified(), req.GetAccessed()} {
		if millis > latest || millis < -latest {
			return nil, exception.IllegalArgument.Newf("the time %d is not within the years 1678 to 2261, in milliseconds", millis)
		} else if millis != -1 {
			set[i] = new(millis * int64(time.Millisecond))
		}
	}
	if set == [2]*int64{} {
		_, err := s.stat(ctx, req.GetPath())
		return &pb.Empty{}, err
	}
	return s.setAttributes(ctx, req.GetPath(), &wire.SetAttributesRequest{Modified: set[0], Accessed: set[1]})
}

// SetReplication is setReplication. It is false for all but a file of replicas.
func (s *Service) SetReplication(ctx context.Context, req *pb.SetReplicationRequest) (*pb.BoolResponse, error) {
	info, err := s.stat(ctx, req.GetPath())
	if missing(err) || info.GetDir() || info.GetCoding().Scheme().Coded() {
		return answer(false, nil)
	}
	_, err = s.setAttributes(ctx, req.GetPath(), &wire.SetAttributesRequest{Replicas: new(req.GetReplicas())})
	return answer(true, err)
}

// SetQuota is setQuota.
func (s *Service) SetQuota(ctx context.Context, req *pb.SetQuotaRequest) (*pb.Empty, error) {
	const keep, lift = math.MaxInt64, -1
	if req.StorageType != nil {
		return nil, exception.Unsupported.Newf("Fallow has no quotas by type of storage")
	}
	convert := func(limit *int64) *int64 {
		switch {
		case limit == nil || *limit == keep:
			return nil
		case *limit == lift:
			return new(int64(0))
		case *limit == 0: // which to Fallow is none
			return new(int64(1))
		}
		return limit
	}
	return at(req.GetPath(), func(p string) (*pb.Empty, error) {
		_, err := s.files.SetQuota(ctx, &wire.SetQuotaRequest{Path: p, MaxNames: convert(req.MaxNames), MaxSpace: convert(req.MaxSpace)})
		if errors.Is(err, fault.ErrNotDir) {
			err = exception.PathIsNotDirectory.Newf("%s", p)
		}
		return &pb.Empty{}, err
	})
}
