package namenode

import (
	"context"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/wire"
)

// XattrName returns an attribute's name with its prefix.
func XattrName(x *pb.Xattr) string {
	return strings.ToLower(x.GetNamespace().String()) + "." + x.GetName()
}

// ParseXattr is the inverse of XattrName.
func ParseXattr(whole string) (*pb.Xattr, error) {
	prefix, name, _ := strings.Cut(whole, ".")
	space, known := pb.Xattr_Namespace_value[strings.ToUpper(prefix)]
	if !known || name == "" {
		return nil, exception.IllegalArgument.Newf("%.300q is not the name of an attribute, such as user.origin", whole)
	}
	return &pb.Xattr{Namespace: pb.Xattr_Namespace(space).Enum(), Name: &name}, nil
}

// Xattrs is getXAttrs.
func (s *Service) Xattrs(ctx context.Context, req *pb.XattrsRequest) (*pb.XattrsResponse, error) {
	return at(req.GetPath(), func(p string) (*pb.XattrsResponse, error) {
		all, err := s.files.GetXattrs(ctx, &wire.PathRequest{Path: p})
		if err != nil {
			return nil, err
		}
		names := maps.Clone(all.Values)
		if len(req.Xattrs) > 0 {
			clear(names)
		}
		for _, x := range req.Xattrs {
			if _, found := all.Values[XattrName(x)]; !found {
				// Clients know this case by these words.
				return nil, exception.XattrNotFound.Newf("At least one of the attributes provided was not found: %s has no %.300q", p, XattrName(x))
			}
			names[XattrName(x)] = nil
		}
		resp := new(pb.XattrsResponse)
		for _, name := range slices.Sorted(maps.Keys(names)) {
			x, err := ParseXattr(name)
			if err != nil {
				return nil, err
			}
			x.Value = append([]byte{}, all.Values[name]...)
			resp.Xattrs = append(resp.Xattrs, x)
		}
		return resp, nil
	})
}

// XattrNames is listXAttrs.
func (s *Service) XattrNames(ctx context.Context, req *pb.PathRequest) (*pb.XattrsResponse, error) {
	resp, err := s.Xattrs(ctx, &pb.XattrsRequest{Path: req.Path})
	for _, x := range resp.GetXattrs() {
		x.Value = nil
	}
	return resp, err
}

// SetXattr is setXAttr.
func (s *Service) SetXattr(ctx context.Context, req *pb.SetXattrRequest) (*pb.Empty, error) {
	return s.editXattr(ctx, req, &wire.SetXattrRequest{
		Value:   req.Xattr.GetValue(),
		Create:  req.GetFlags()&uint32(pb.SetXattrRequest_CREATE) != 0,
		Replace: req.GetFlags()&uint32(pb.SetXattrRequest_REPLACE) != 0,
	})
}

// RemoveXattr is removeXAttr.
func (s *Service) RemoveXattr(ctx context.Context, req *pb.SetXattrRequest) (*pb.Empty, error) {
	return s.editXattr(ctx, req, &wire.SetXattrRequest{Remove: true})
}

func (s *Service) editXattr(ctx context.Context, req *pb.SetXattrRequest, edit *wire.SetXattrRequest) (*pb.Empty, error) {
	if !utf8.ValidString(req.Xattr.GetName()) {
		return nil, exception.IllegalArgument.Newf("the attribute's name is not UTF-8")
	}
	return at(req.GetPath(), func(p string) (*pb.Empty, error) {
		edit.Path, edit.Name = p, XattrName(req.Xattr)
		return done(s.files.SetXattr(ctx, edit))
	})
}
