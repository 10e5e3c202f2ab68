package meta

import (
	"fmt"
	"maps"
	"testing"
	"time"
)

func TestLoadIsThatOfTheBusiestWindow(t *testing.T) {
	var l loadMeter
	const window = 10 * time.Second
	start := time.Now()
	for _, p := range []string{"/a/f", "/a/g", "/a/b/", "/top", "/.fallow/jobs/1/x"} {
		l.count(start, window, p)
	}
	l.count(start.Add(window), window, "/quiet/f")
	got := l.peak(start.Add(2*window), window)
	if want := map[string]float64{"/a": 0.2, "/a/b": 0.1, "/": 0.1}; got.Total != 0.5 || !maps.Equal(got.ByFolder, want) {
		t.Errorf("the peak is %v, want 0.5 and %v", got, want)
	}
	if l.forget("/a"); l.peak(start, window).Total != 0.2 {
		t.Errorf("without /a it is %v", l.peak(start, window))
	}
	if got := l.peak(start.Add(loadWindows*window), window); got.ByFolder["/quiet"] != 0.1 || got.Total != 0.1 {
		t.Errorf("once the first window is too old it is %v", got)
	}
}

func TestLoadOfTooManyFoldersGoesToThoseAbove(t *testing.T) {
	var l loadMeter
	now := time.Now()
	l.count(now, time.Second, "/known/f")
	for i := range 2 * maxLoadFolders {
		l.count(now, time.Second, fmt.Sprint("/known/", i, "/f"))
	}
	if got := l.peak(now, time.Second).ByFolder; len(got) != maxLoadFolders || got["/known"] != maxLoadFolders+2 {
		t.Errorf("%d folders are counted, and %v calls in the one above", len(got), got["/known"])
	}
}
