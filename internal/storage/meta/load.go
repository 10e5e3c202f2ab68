package meta

import (
	"cmp"
	"strings"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
)

const (
	loadWindows = 12
	// A window counts so many folders apart, none with a longer path than this. The calls of
	// any other go to the nearest above it.
	maxLoadFolders = 10_000
	maxLoadPath    = 256
)

// A Load is calls a second about files.
type Load struct {
	Total    float64
	ByFolder map[string]float64 // about the entries of each
}

// Load returns that of the busiest of the latest windows. It is counted only in a
// federation, and only from the start of the term or from ForgetLoad.
func (m *Manager) Load(window time.Duration) Load { return m.load.peak(time.Now(), window) }

// ForgetLoad drops the load of dir, which has left.
func (m *Manager) ForgetLoad(dir string) { m.load.forget(dir) }

type loadWindow struct {
	began   time.Time
	length  time.Duration
	total   int64
	folders map[string]int64
}

type loadMeter struct {
	mu      sync.Mutex
	windows []*loadWindow // the latest last
}

func (l *loadMeter) count(now time.Time, length time.Duration, p string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if n := len(l.windows); n == 0 || l.windows[n-1].length != length || now.Sub(l.windows[n-1].began) >= length {
		l.windows = append(l.windows[max(n+1-loadWindows, 0):], &loadWindow{began: now, length: length, folders: map[string]int64{}})
	}
	w, dir := l.windows[len(l.windows)-1], p[:min(len(p), maxLoadPath)]
	if w.total++; namespace.IsSystem(p) {
		return
	}
	for dir != "" {
		dir = dir[:max(strings.LastIndexByte(dir, '/'), 0)]
		if _, known := w.folders[dir]; known || len(w.folders) < maxLoadFolders || dir == "" {
			w.folders[strings.Clone(dir)]++
			return
		}
	}
}

func (l *loadMeter) peak(now time.Time, length time.Duration) Load {
	l.mu.Lock()
	defer l.mu.Unlock()
	busiest := new(loadWindow)
	for _, w := range l.windows {
		if w.length == length && now.Sub(w.began) < loadWindows*length && w.total > busiest.total {
			busiest = w
		}
	}
	load := Load{Total: float64(busiest.total) / length.Seconds(), ByFolder: map[string]float64{}}
	for dir, calls := range busiest.folders {
		load.ByFolder[cmp.Or(dir, "/")] = float64(calls) / length.Seconds()
	}
	return load
}

func (l *loadMeter) forget(dir string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, w := range l.windows {
		for p, calls := range w.folders {
			if mount.Within(p, dir) {
				w.total -= calls
				delete(w.folders, p)
			}
		}
	}
}
