#!/bin/sh
# Regenerates the Go code of every .proto file. It needs protoc, protoc-gen-go
# and protoc-gen-go-grpc on the PATH.
set -eu
cd "$(dirname "$0")/../.."
protoc --go_out=. --go_opt=paths=source_relative \
	--go-grpc_out=. --go-grpc_opt=paths=source_relative \
	internal/wire/*.proto internal/record/*.proto internal/storage/hdfs/*/*.proto
