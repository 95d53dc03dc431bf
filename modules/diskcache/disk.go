package diskcache

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
	"github.com/hearthcache/hearth/modules/diskcache/internal/journal"
	"github.com/hearthcache/hearth/modules/diskcache/internal/segments"
)

// The domains of the hashes that make IDs. The values are part of the format.
//
// A response that does not vary is filed under its key. One that does is filed under its key and
// variant, and a marker under the key says what it varies by. One whose key was split also has a
// marker for the plain key. So the index alone shows whether the purge of a key concerns the disk.
const (
	domainKey = 16 + iota
	domainVariant
	domainSplit
	domainSeed
	domainName
)

const (
	// clockSlack is how far the clock may have gone back since a write before the age counts as unknown.
	clockSlack = 2 * time.Second
	timeSize   = 8
	// headRoom is what a record may need beside its entry's payload.
	headRoom = 256 << 10
)

// disk is one open folder.
type disk struct {
	*module
	dir     *folder.Folder
	journal *journal.Journal
	log     *segments.Log
	purging purgesUnderWay
}

// logLimit returns the part of a cache's size that is left for segments.
func logLimit(size int64) int64 { return size - journal.Room(size) }

func capacity(size int64) (_, largest int64) {
	return size, segments.Largest(logLimit(size)) - headRoom
}

func (m *module) open(path string, size int64) (*disk, error) {
	dir, err := folder.Open(path, m.intercept)
	if err != nil {
		return nil, err
	}
	d := &disk{module: m, dir: dir}
	if d.journal, err = journal.Open(journal.Config{Folder: dir, Size: size, Fault: m.health.fault}); err == nil {
		d.log, err = segments.Open(segments.Config{
			Folder: dir, Limit: logLimit(size), Seed: uint32(d.journal.Hash(domainSeed, nil)),
			Renew: d.renew, Fault: m.health.fault, Counters: &m.metrics.log,
		})
	}
	if err != nil {
		dir.Close()
		return nil, err
	}
	d.journal.Start(d.log.Stamps)
	return d, nil
}

// name tells the cache from all others, wherever its folder is.
func (d *disk) name() string { return fmt.Sprintf("%016x", d.journal.Hash(domainName, nil)) }

// close keeps the lock until the last write has ended, and then closes the channel.
func (d *disk) close() <-chan struct{} {
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		<-d.journal.Close()
		<-d.log.Close()
		d.dir.Close()
	}()
	return closed
}

func (d *disk) resize(size int64) {
	d.log.Resize(logLimit(size))
	d.journal.Resize(size)
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	d.log.Await(ctx, 0)
}

func (d *disk) variantID(key []byte, vary string, variant []byte) uint64 {
	var buffer [448]byte
	text := append(binary.BigEndian.AppendUint32(buffer[:0], uint32(len(key))), key...)
	text = append(binary.BigEndian.AppendUint32(text, uint32(len(vary))), vary...)
	return d.journal.Hash(domainVariant, append(text, variant...))
}

func (d *disk) idOf(entry *engine.Entry) uint64 {
	if entry.Vary() == "" {
		return d.journal.Hash(domainKey, entry.FullKey())
	}
	return d.variantID(entry.FullKey(), entry.Vary(), []byte(entry.Variant()))
}

func (d *disk) markers(fullKey []byte, plainSize int, vary string) (markers []segments.Marker) {
	if plainSize < len(fullKey) {
		markers = append(markers, segments.Marker{ID: d.journal.Hash(domainSplit, fullKey[:plainSize])})
	}
	if vary != "" {
		markers = append(markers, segments.Marker{ID: d.journal.Hash(domainKey, fullKey), Text: vary})
	}
	return markers
}

// encodeHead returns all of an entry but its body, after the time as of which it is encoded.
func encodeHead(entry *engine.Entry, clock engine.Clock) []byte {
	head := make([]byte, 0, 128+2*len(entry.FullKey())+len(entry.Value()))
	return entry.AppendHead(binary.BigEndian.AppendUint64(head, uint64(clock.Wall().UnixNano())), clock.Now())
}

func (d *disk) write(entry *engine.Entry) bool {
	return d.log.Put(segments.Record{
		ID: d.idOf(entry), Stamp: d.purging.holdBack(d.journal.Stamp()), Head: encodeHead(entry, d.engine.Clock()), Body: entry.Body(),
		Markers: d.markers(entry.FullKey(), len(entry.Key()), entry.Vary()),
	})
}

// decode returns a record's entry as of now, unless it has been purged or its time is up. softened
// is set if a soft purge has cut its lifetime.
func (d *disk) decode(r segments.Record) (_ *engine.Packed, softened bool) {
	if len(r.Head) < timeSize {
		return nil, false
	}
	p, err := engine.Unpack(r.Head[timeSize:])
	written := time.Unix(0, int64(binary.BigEndian.Uint64(r.Head)))
	elapsed := d.engine.Clock().Wall().Sub(written)
	if err != nil || elapsed < -clockSlack {
		return nil, false
	}
	draft := &p.Draft
	verdict := d.journal.Check(r.Stamp, p.PlainKey(), draft.Tags)
	draft.Body = r.Body
	age := draft.Age + min(max(elapsed, 0), engine.Forever)
	if softened = !verdict.Expired.IsZero(); softened {
		draft.Lifetime = max(min(draft.Lifetime, age, draft.Age+verdict.Expired.Sub(written)), 0)
	}
	if draft.Age = age; verdict.Removed || age >= draft.Lifetime+draft.Stale {
		return nil, false
	}
	return &p, softened
}

// renew stamps a copy afresh, so that the journal can forget the purges that it has been checked against.
func (d *disk) renew(r segments.Record) (segments.Record, bool) {
	stamp := d.journal.Stamp()
	p, softened := d.decode(r)
	if p == nil {
		return r, false
	}
	if r.Markers = d.markers([]byte(p.Key), len(p.PlainKey()), p.Draft.Vary); !softened {
		r.Stamp = stamp
	}
	return r, true
}

// locate returns the ID of what the disk may have for a query. Unless any variant will do, it uses only memory.
func (d *disk) locate(query engine.TierQuery) (id uint64, found bool) {
	id = d.journal.Hash(domainKey, query.Key)
	state, vary := d.log.Find(id)
	switch {
	case state == segments.Marked && query.Variant == nil:
		return d.log.Marked(id)
	case state == segments.Marked:
		id = d.variantID(query.Key, vary, query.Variant(vary))
		state, _ = d.log.Find(id)
	}
	return id, state == segments.Object
}

func (d *disk) read(ctx context.Context, query engine.TierQuery) (result engine.TierRead) {
	id, found := d.locate(query)
	var r segments.Record
	switch {
	case !found:
	case query.MayWait:
		r, found = d.log.Read(ctx, id)
	default:
		r, found = d.log.ReadCached(id, func(size int) (buffer []byte) {
			if d.recent.hot(id, size) { // memory keeps it
				return make([]byte, size)
			}
			buffer, result.Release = d.buffers.get(size)
			return buffer
		})
		if !found {
			if result.Release != nil {
				result.Release()
			}
			return engine.TierRead{MustWait: true}
		}
	}
	if found {
		if result.Entry, _ = d.decode(r); result.Entry == nil {
			d.log.Delete(id) // so that the next request does not read it
		}
	}
	if found = result.Entry != nil && result.Entry.Key == string(query.Key); !found {
		result = engine.TierRead{}
	}
	if query.Variant != nil { // an operator's look is no use
		size := len(r.Head) + len(r.Body)
		if d.metrics.countRead(found, size); found {
			result.Hot = d.recent.hot(id, size)
			d.recent.add(id, size)
		}
	}
	return result
}

// knows reports whether the disk may have any response for a plain key.
func (d *disk) knows(key string) bool {
	return d.log.Knows(d.journal.Hash(domainKey, []byte(key))) || d.log.Knows(d.journal.Hash(domainSplit, []byte(key)))
}

// purgeWithMemory also takes what was read from the disk before the purge came into force there.
func (d *disk) purgeWithMemory(purge engine.Purge) (found bool, err error) {
	if purge.Soft || purge.Kind == engine.PurgeKey && !d.knows(purge.Text) {
		return d.purge(purge)
	}
	end := d.purging.begin(d.journal.Stamp())
	defer end()
	found, err = d.purge(purge)
	_, inMemory := d.engine.Cache(protocol).Invalidate(purge)
	return found, errors.Join(err, inMemory)
}

func (d *disk) purge(purge engine.Purge) (found bool, err error) {
	p := journal.Purge{Text: purge.Text, Soft: purge.Soft, At: d.engine.Clock().Wall()}
	sync := purge.Cause == engine.ByOperator
	switch purge.Kind {
	case engine.PurgeKey:
		// Any client's POST purges a key. Those that the disk has never had must not fill the journal.
		if !d.knows(purge.Text) {
			return false, nil
		}
		id := d.journal.Hash(domainKey, []byte(purge.Text))
		state, _ := d.log.Find(id)
		if p.Kind, found = journal.Key, state != segments.Absent; !p.Soft {
			d.log.Delete(id)
		}
	case engine.PurgeTag:
		p.Kind = journal.Tag
	case engine.PurgePattern: // HTTP's patterns are prefixes
		p.Kind = journal.Prefix
	case engine.PurgeDigests:
		var purges []journal.Purge
		for text := purge.Text; len(text) >= journal.DigestSize; text = text[journal.DigestSize:] {
			p.Kind, p.Text = journal.Digest, text[:journal.DigestSize]
			purges = append(purges, p)
		}
		return false, d.journal.Add(sync, purges...)
	default:
		if p.Kind = journal.All; !p.Soft {
			d.log.Clear()
		}
	}
	return found, d.journal.Add(sync, p)
}
