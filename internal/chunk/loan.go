package chunk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
)

// Reading a replica that is on the same node through a socket copies it three times. A
// process that the agent has started can instead borrow the open file.

// maxLoans is how many files a borrower holds.
const maxLoans = 64

// Terms are what a borrower is told.
type Terms struct {
	Replica
	Readable int64 // how much of it the token covers
	Evict    bool  // what has been read is to leave the page cache
}

// A Lender opens the replica that a token lets its bearer read.
type Lender func(token []byte) (*os.File, Terms, error)

// Serve answers a Borrower until the socket breaks.
func (lend Lender) Serve(socket *net.UnixConn) {
	for {
		var length uint16
		if binary.Read(socket, binary.LittleEndian, &length) != nil {
			return
		}
		token := make([]byte, length)
		if _, err := io.ReadFull(socket, token); err != nil {
			return
		}
		var rights []byte
		f, terms, err := lend(token)
		if err == nil {
			rights = syscall.UnixRights(int(f.Fd()))
		}
		answer, _ := binary.Append(nil, binary.LittleEndian, terms)
		_, _, _ = socket.WriteMsgUnix(answer, rights, nil) // the next read has the error
		if err == nil {
			_ = f.Close() // it was only read
		}
	}
}

// A Borrower reads replicas that a Lender opens. It is safe for concurrent use.
type Borrower struct {
	Socket *net.UnixConn

	mu    sync.Mutex
	loans map[string]loan // by token
}

type loan struct {
	file *os.File
	Terms
}

var errRefused = errors.New("the replica was not lent")

func (b *Borrower) borrow(token []byte) (l loan, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if l, held := b.loans[string(token)]; held {
		return l, nil
	} else if b.loans == nil || len(b.loans) == maxLoans {
		b.giveBack()
	}
	if _, err := b.Socket.Write(append(binary.LittleEndian.AppendUint16(nil, uint16(len(token))), token...)); err != nil {
		return l, err
	}
	answer, control := make([]byte, binary.Size(l.Terms)), make([]byte, syscall.CmsgSpace(4))
	n, controlled, _, _, err := b.Socket.ReadMsgUnix(answer, control)
	if err != nil {
		return l, err
	}
	messages, _ := syscall.ParseSocketControlMessage(control[:controlled])
	if err := binary.Read(io.MultiReader(bytes.NewReader(answer[:n]), b.Socket), binary.LittleEndian, &l.Terms); err != nil || len(messages) == 0 {
		return l, errors.Join(errRefused, err)
	}
	fds, err := syscall.ParseUnixRights(&messages[0])
	if err != nil {
		return l, err
	}
	l.file = os.NewFile(uintptr(fds[0]), "replica")
	b.loans[string(token)] = l
	return l, nil
}

func (b *Borrower) giveBack() {
	for _, l := range b.loans {
		_ = l.file.Close() // it was only read
	}
	b.loans = map[string]loan{}
}

// GiveBack closes all files, without waiting for a lender that is stuck. Reads that are
// under way fail.
func (b *Borrower) GiveBack() {
	if b.mu.TryLock() {
		defer b.mu.Unlock()
		b.giveBack()
	}
}

// Read writes to w a range of the replica that a token is for, checking each chunk first.
func (b *Borrower) Read(w io.Writer, token []byte, offset, length int64) error {
	l, err := b.borrow(token)
	if err != nil {
		return err
	} else if offset < 0 || length > min(l.Readable, l.Length)-offset {
		return errRefused
	}
	buf := Buffers.Get().(*Buffer)
	defer Buffers.Put(buf)
	if l.Evict {
		defer evict(l.file, FileOffset(Start(offset)), FileOffset(offset+length+Size))
	}
	for end := offset + length; offset < end; {
		data, err := l.Read(buf, l.file, offset, end)
		if err != nil {
			return err
		}
		n, err := w.Write(Within(data, offset, end))
		if offset += int64(n); err != nil {
			return err
		}
	}
	return nil
}
