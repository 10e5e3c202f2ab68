// Package ipcpb declares the messages that frame Hadoop's RPC.
package ipcpb
