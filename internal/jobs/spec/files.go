package spec

import (
	"slices"

	"github.com/fallow/fallow/internal/shipping"
)

const maxFiles = 1000

// A File is shipped to each of a job's tasks.
type File struct {
	shipping.Entry
	Line int
}

func (p *parser) files(f field) ([]File, error) {
	var files []File
	for _, item := range items(f) {
		e, err := scalar(p, item, shipping.Parse)
		switch {
		case err != nil:
			return nil, err
		case len(files) == maxFiles:
			return nil, p.Errorf(item.line, "files may have at most %d entries; put them in a folder", maxFiles)
		case slices.ContainsFunc(files, func(o File) bool { return o.Name == e.Name }):
			return nil, p.Errorf(item.line, "files has two entries named %q; rename one with PATH#NAME", e.Name)
		}
		files = append(files, File{e, item.line})
	}
	return files, nil
}
