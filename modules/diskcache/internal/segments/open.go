package segments

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
)

// Open builds the index from the footers of the segments, and scans only those that have none.
// Segments that hold nothing sound are removed.
func Open(config Config) (*Log, error) {
	l := &Log{
		config: config, sums: newChecksummer(config.Seed), index: newIndex(), pending: map[uint64]*write{}, reading: map[uint64]*read{},
		readers: make(chan struct{}, mostReaders), wake: make(chan struct{}, 1), stopped: make(chan struct{}),
	}
	l.clear = &write{task: l.dropAll}
	l.limit.Store(config.Limit)
	names, err := config.Folder.Names()
	for _, name := range names {
		if number, ours := parseName(name); ours && err == nil {
			l.next = number + 1
			err = l.load(number)
		}
	}
	if err == nil {
		err = l.makeRoom(0)
	}
	if err != nil {
		l.closeFiles()
		return nil, err
	}
	go l.keepWriting()
	return l, nil
}

func (l *Log) load(number uint32) error {
	file, size, err := l.config.Folder.Open(fileName(number))
	if err != nil {
		return err
	}
	s := &segment{number: number, file: file, size: size}
	listings, err := l.recover(s)
	if err != nil {
		l.config.Fault(err)
	}
	if len(listings) == 0 {
		file.Close()
		return l.config.Folder.Remove(fileName(number))
	}
	eachListing(listings, func(entry listing) { l.index.add(number, entry) })
	s.charged = s.size + blockSize
	l.segments = append(l.segments, s)
	l.used.Add(s.charged)
	return nil
}

// recover returns the listings of a segment, and seals it if it was not.
func (l *Log) recover(s *segment) (listings []byte, err error) {
	if s.size < preambleSize { // a crash came before its first write
		return nil, nil
	}
	preamble := make([]byte, preambleSize)
	if err := s.file.ReadAt(preamble, 0); err != nil {
		return nil, err
	}
	if string(preamble) != magic || s.size > longestFile {
		return nil, fmt.Errorf("%s is damaged at byte 0", fileName(s.number))
	}
	var sealed bool
	if s.stamps, listings, sealed = l.readFooter(s.file, s.size); sealed {
		return listings, nil
	}
	end, listings, err := l.scan(s)
	if err == nil && len(listings) > 0 {
		err = s.file.Truncate(end)
	}
	if err != nil || len(listings) == 0 {
		return nil, err
	}
	// Room for the footer was charged with the records. If it cannot be written, the next start scans again.
	s.size = end
	return listings, l.extend(s, l.sums.appendFooter(nil, end, s.stamps, listings))
}

func (l *Log) readFooter(file *folder.File, size int64) (span stamps, listings []byte, ok bool) {
	var trailer [trailerSize]byte
	var header [headerSize]byte
	if size < preambleSize+footerFixed || file.ReadAt(trailer[:], size-trailerSize) != nil {
		return span, nil, false
	}
	offset := int64(binary.BigEndian.Uint32(trailer[:]))
	if offset > size-footerFixed || file.ReadAt(header[:], offset) != nil || offset+recordSize(header[:]) != size-trailerSize {
		return span, nil, false
	}
	data := make([]byte, size-trailerSize-offset)
	if file.ReadAt(data, offset) != nil {
		return span, nil, false
	}
	return l.sums.parseFooter(data)
}

// scan lists the records of a segment up to the first that is not sound, and returns where that starts.
func (l *Log) scan(s *segment) (end int64, listings []byte, err error) {
	s.stamps = noStamps()
	var header [headerSize]byte
	var data []byte
	for end = preambleSize; ; {
		if err := s.file.ReadAt(header[:], end); errors.Is(err, io.EOF) {
			return end, listings, nil
		} else if err != nil {
			return 0, nil, err
		}
		size := recordSize(header[:])
		if end+size > s.size {
			return end, listings, nil
		}
		if int64(cap(data)) < size {
			data = make([]byte, size)
		}
		if err := s.file.ReadAt(data[:size], end); err != nil {
			return 0, nil, err
		}
		k, r, sound := l.sums.parseRecord(data[:size])
		entry := listing{id: r.ID, kind: k, size: uint32(size)}
		switch {
		case !sound || k < kindObject || k > kindTombstone || k == kindMarker && len(r.Head) > longestText:
			return end, listings, nil
		case k == kindMarker:
			entry.text = r.Head
		case k == kindObject:
			s.stamps.add(r.Stamp)
		}
		end, listings = end+size, appendListing(listings, entry)
	}
}
