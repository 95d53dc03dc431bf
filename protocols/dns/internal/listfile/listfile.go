// Package listfile reads files of many independent items, such as blocklists,
// where one bad line should not cost all the others.
package listfile

import (
	"errors"
	"fmt"
	"os"

	"github.com/hearthcache/hearth/engine/textfile"
)

const (
	// maxSize keeps every offset into what is made of a file within 32 bits.
	maxSize = 1 << 30
	// maxNamed is how many bad lines are named one by one.
	maxNamed = 10
)

// File keeps count of a file's items.
type File struct {
	// Name is what messages call the file.
	Name string
	// MostlyGood makes a file with more bad items than good ones an error.
	MostlyGood bool

	good, bad int
	problems  []string
}

// Note records an item, which is bad if it comes with a problem.
func (f *File) Note(line int, problem error) {
	if problem == nil {
		f.good++
	} else if f.bad++; f.bad <= maxNamed {
		f.problems = append(f.problems, fmt.Sprintf("%s:%d: %v", f.Name, line, problem))
	}
}

// Read gives each line to visit and then calls end, if set. A file with bad
// items and no good one is probably of another kind, and is an error.
func Read(path string, visit func(f *File, number int, line []byte), end func(f *File)) (warnings []string, err error) {
	return (&File{Name: path}).Read(path, visit, end)
}

// Read is the function Read with f's settings.
func (f *File) Read(path string, visit func(f *File, number int, line []byte), end func(f *File)) (warnings []string, err error) {
	source, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer source.Close()
	size := 0
	err = textfile.Lines(source, func(number int, line []byte) error {
		if size += len(line) + 1; size > maxSize {
			return fmt.Errorf("larger than %d bytes", maxSize)
		}
		visit(f, number, line)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.Name, err)
	}
	if end != nil {
		end(f)
	}
	if f.bad > 0 && f.good == 0 || f.MostlyGood && f.bad > f.good {
		return nil, errors.New(f.problems[0])
	}
	if f.good == 0 { // which is also what a failed download leaves
		return []string{f.Name + " has no entries"}, nil
	}
	for _, problem := range f.problems {
		warnings = append(warnings, problem+"; skipped")
	}
	if f.bad > maxNamed {
		warnings = append(warnings, fmt.Sprintf("%s: %d more lines were skipped", f.Name, f.bad-maxNamed))
	}
	return warnings, nil
}
