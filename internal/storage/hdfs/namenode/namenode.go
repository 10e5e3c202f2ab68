// Package namenode answers HDFS's ClientProtocol. It keeps no state and no rules: each call
// becomes calls to Fallow's metadata manager, made for the same user. So any server or router
// can take any call, and a retry at another one takes effect once.
package namenode

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"time"
	"unicode/utf8"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/storage/hdfs/ipc"
	"github.com/fallow/fallow/internal/ticket"
	"github.com/fallow/fallow/internal/wire"
)

const protocol = "org.apache.hadoop.hdfs.protocol.ClientProtocol"

// Config says what a Service stands in front of.
type Config struct {
	// Files makes a call of wire.Files for the caller of its context, and tries it once.
	Files grpc.ClientConnInterface
	// Cluster does so for wire.Cluster.
	Cluster Cluster
	// Federated says that the paths are a federation's.
	Federated bool
	// Active reports whether this is the best place to call. The others work as well.
	Active    func() bool
	Authority *auth.Authority
}

// Cluster is the part of wire.ClusterClient that a Service needs.
type Cluster interface {
	Status(context.Context, *wire.Empty) (*wire.ClusterStatus, error)
	Nodes(context.Context, *wire.Empty) (*wire.NodeList, error)
}

// A Service has a method for each call. Their contexts come from rpc.Arrive.
type Service struct {
	cfg    Config
	files  wire.FilesClient
	tokens *delegation.Keeper
}

// New returns a Service.
func New(cfg Config) *Service {
	return &Service{cfg: cfg, files: wire.NewFilesClient(patient{cfg.Files}), tokens: delegation.NewKeeper(cfg.Authority)}
}

// Handle serves an ipc.Server.
func (s *Service) Handle(ctx context.Context, call *ipc.Call) (proto.Message, error) {
	if call.Protocol != protocol {
		return nil, exception.NoSuchProtocol.Newf("Fallow serves only %s, not %.200s", protocol, call.Protocol)
	}
	serve, known := methods[call.Method]
	if !known {
		return nil, exception.NoSuchMethod.Newf("Fallow does not support the call %.100s", call.Method)
	}
	id := rand.Text()
	if len(call.Client) == 16 { // as HDFS requires of those whose replies it remembers
		id = fmt.Sprintf("%x-%d", call.Client, call.ID)
	}
	// A client that does not count its retries says -1.
	return serve(s, rpc.Arrive(ctx, call.Caller, call.From, id, call.Retries != 0), call.Request)
}

// issue signs a ticket for ctx's caller. It does not outlast limit, unless that is zero.
func (s *Service) issue(ctx context.Context, limit time.Time, t *wire.Ticket) ([]byte, error) {
	who := auth.Caller(ctx)
	who.Federated = s.cfg.Federated
	until := time.Now().Add(ticket.MaxLife)
	if !limit.IsZero() && limit.Before(until) {
		until = limit
	}
	return ticket.Issue(s.cfg.Authority, who, until, t)
}

// token is issue for a block's token, which clients pass on unread.
func (s *Service) token(ctx context.Context, t *wire.Ticket) (*pb.Token, error) {
	signed, err := s.issue(ctx, time.Time{}, t)
	return blockToken(signed), err
}

// blockToken has the ticket for its password, since clients log identifiers.
func blockToken(signed []byte) *pb.Token {
	return &pb.Token{Identifier: []byte{}, Password: append([]byte{}, signed...), Kind: new("FALLOW_TICKET"), Service: new("")}
}

// reserved is where HDFS has paths that name no folder's entry.
const reserved = "/.reserved"

// clean returns a path in Fallow's form.
func clean(p string) (string, error) {
	if !path.IsAbs(p) || !utf8.ValidString(p) || strings.Contains(p+"/", "/../") || strings.Contains(p+"/", "/./") {
		return "", exception.InvalidPath.Newf("Invalid path name %.300q: it must start with /, be UTF-8, and have no . or ..", p)
	}
	if p = path.Clean(p); within(p, reserved) {
		return "", exception.InvalidPath.Newf("Invalid path name %.300q: %s is reserved", p, reserved)
	}
	return p, nil
}

func within(p, dir string) bool { return p == dir || strings.HasPrefix(p, dir+"/") }

// at calls fn with the clean form of a path, and has any error name that.
func at[T any](asked string, fn func(p string) (T, error)) (reply T, err error) {
	p, err := clean(asked)
	if err != nil {
		return reply, err
	}
	reply, err = fn(p)
	return reply, about(p, err)
}

func about(p string, err error) error {
	if err == nil || strings.Contains(err.Error(), p) && p != "/" {
		return err
	}
	return fmt.Errorf("%s: %w", p, err)
}

// missing reports whether err says that there is nothing at a path.
func missing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, fault.ErrNotDir)
}

func done(_ *wire.Empty, err error) (*pb.Empty, error) { return &pb.Empty{}, err }

func answer(yes bool, err error) (*pb.BoolResponse, error) {
	return &pb.BoolResponse{Result: &yes}, err
}
