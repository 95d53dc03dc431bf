package snapshot

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// contents is what a snapshot holds beside its entries.
type contents struct {
	savedAt time.Time
	// generation is the first journal that may concern the entries.
	generation uint64
	states     map[string][]byte // by module
}

// write returns the number of entries written. now is the instant of savedAt.
func write(file io.Writer, c contents, caches []*engine.Cache, now engine.Instant) (entries int, err error) {
	buffered := bufio.NewWriterSize(file, bufferSize)
	w := frameWriter{out: buffered}
	// An error stays with the buffer, and comes back from Flush.
	_, _ = buffered.Write(preamble(snapshotMagic))
	_ = w.write(startFrame, binary.BigEndian.AppendUint64(nil, uint64(c.savedAt.UnixNano())), binary.BigEndian.AppendUint64(nil, c.generation))
	for _, name := range slices.Sorted(maps.Keys(c.states)) {
		_ = w.write(moduleFrame, append([]byte(name), 0), c.states[name])
	}
	var head []byte
	for _, cache := range caches {
		_ = w.write(cacheFrame, []byte(cache.Name()), nil)
		for entry := range cache.Entries() {
			if head = entry.AppendHead(head[:0], now); entry.Local() || len(head)+len(entry.Body()) > maxFrameSize {
				continue
			}
			if err := w.write(entryFrame, head, entry.Body()); err != nil {
				return 0, err
			}
			entries++
		}
	}
	_ = w.write(endFrame, nil, nil)
	return entries, buffered.Flush()
}

// read goes through a whole snapshot. It looks into entries only if visit is set.
func read(file io.ReaderAt, size int64, visit func(protocol string, entry *engine.Packed)) (contents, error) {
	r, err := newFrameReader(file, size, snapshotMagic)
	if err != nil {
		return contents{}, err
	}
	c := contents{states: map[string][]byte{}}
	var protocol string
	for first := true; ; first = false {
		kind, frame, err := r.next()
		switch {
		case errors.Is(err, io.EOF):
			return c, errCutShort
		case err != nil:
			return c, err
		case first != (kind == startFrame):
			return c, errMalformed
		case kind == startFrame && len(frame) == 16:
			c.savedAt, c.generation = time.Unix(0, int64(binary.BigEndian.Uint64(frame))), binary.BigEndian.Uint64(frame[8:])
		case kind == moduleFrame:
			name, state, _ := bytes.Cut(frame, []byte{0})
			c.states[string(name)] = bytes.Clone(state)
		case kind == cacheFrame:
			protocol = string(frame)
		case kind == entryFrame && visit == nil:
		case kind == entryFrame:
			entry, err := engine.Unpack(frame)
			if err != nil {
				return c, err
			}
			visit(protocol, &entry)
		case kind == endFrame && r.offset == size:
			return c, nil
		default:
			return c, errMalformed
		}
	}
}

// journaled is one record of a journal.
type journaled struct {
	protocol string
	purge    engine.Purge
}

func (j journaled) frame() []byte {
	head := []byte{byte(j.purge.Kind), 0}
	if j.purge.Soft {
		head[1] = 1
	}
	var out bytes.Buffer
	w := frameWriter{out: &out}
	_ = w.write(purgeFrame, append(append(head, j.protocol...), 0), []byte(j.purge.Text)) // a Buffer cannot fail
	return out.Bytes()
}

// readJournal returns the purges and where the last whole one ends. One that is
// cut short was never acknowledged, so it is no error.
func readJournal(file io.ReaderAt, size int64) (purges []journaled, end int64, err error) {
	r, err := newFrameReader(file, size, journalMagic)
	if err != nil {
		return nil, 0, err
	}
	for {
		kind, frame, err := r.next()
		switch {
		case errors.Is(err, io.EOF), errors.Is(err, errCutShort):
			return purges, r.offset, nil
		case err != nil:
			return nil, 0, err
		case kind != purgeFrame || len(frame) < 3:
			return nil, 0, errMalformed
		}
		protocol, text, _ := bytes.Cut(frame[2:], []byte{0})
		purges = append(purges, journaled{string(protocol), engine.Purge{Kind: engine.PurgeKind(frame[0]), Soft: frame[1] == 1, Text: string(text)}})
	}
}
