package journal

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
)

const (
	// patience is how long a purge waits for the disk.
	patience = 5 * time.Second
	// syncDelay is how long a purge that did not ask for a sync may go without, and retryDelay
	// how long after a failure the file is written anew.
	syncDelay, retryDelay = time.Second, 10 * time.Second
	// largestFile bounds the file, and so the memory for purges.
	largestFile = 32 << 20
)

var errHung = errors.New("the disk does not answer")

// Config describes a journal.
type Config struct {
	Folder *folder.Folder
	// Size is that of the whole cache, of which the journal takes Room.
	Size int64
	// Fault hears of each failure, with no lock held.
	Fault func(error)
}

// Room returns the bytes that the journal of a cache may take: those of its file, twice while it is written anew.
func Room(size int64) int64 { return 2 * (min(size/256, largestFile) + 8<<10) }

func capacityFor(size int64) int { return int(min(size/256, largestFile)) / recordSize }

// batch is the purges that are written together.
type batch struct {
	records       []record
	sync, rewrite bool
	done          chan struct{}
	err           error // written before done is closed
}

// file is the writer's, apart from hung.
type file struct {
	// open is nil while the file lacks some purges.
	open    *folder.File
	saved   header
	records int
	// least returns the least stamp of any object.
	least func() uint64
	// hung spares later purges the wait that one has made in vain.
	hung atomic.Bool
}

// Open reads the journal. If there is none, or it is damaged, the journal has a new secret, and so
// the objects that the folder holds are never found again. Start must follow.
func Open(config Config) (*Journal, error) {
	j := &Journal{
		config: config, latest: map[subject]event{}, capacity: capacityFor(config.Size), next: &batch{done: make(chan struct{})},
		wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	h, records, err := j.read()
	switch {
	case errors.Is(err, errDamaged):
		config.Fault(errors.New(err.Error() + ", so the cache starts empty"))
		fallthrough
	case errors.Is(err, fs.ErrNotExist):
		h = header{}
		_, _ = rand.Read(h.secret[:]) // it cannot fail
	case err != nil:
		return nil, err
	}
	j.secret, j.floor = h.secret, h.floor
	j.count.Store(h.floor)
	for _, r := range records {
		j.note(r)
		j.count.Store(max(j.Stamp(), r.number))
	}
	return j, nil
}

func (j *Journal) read() (header, []record, error) {
	file, size, err := j.config.Folder.Open(fileName)
	if err != nil {
		return header{}, nil, err
	}
	defer file.Close()
	data := make([]byte, min(size, 2*largestFile))
	if err := file.ReadAt(data, 0); err != nil {
		return header{}, nil, err
	}
	return parse(data)
}

// Start writes the file anew, and keeps it up to date from then on. stamps returns the least and
// the greatest stamp of the objects.
func (j *Journal) Start(stamps func() (least, most uint64)) {
	j.least = func() uint64 {
		least, _ := stamps()
		return least
	}
	// A power cut can take purges and leave later objects. Their numbers must not be used again.
	_, most := stamps()
	j.count.Store(max(j.Stamp(), most))
	_ = j.write(&batch{}) // it has reported any fault
	go j.keepWriting()
}

// Resize follows a change of Config.Size.
func (j *Journal) Resize(size int64) {
	j.mu.Lock()
	j.capacity = capacityFor(size)
	b := j.next
	b.rewrite = true
	j.mu.Unlock()
	_ = j.await(b) // a fault has been reported
}

// Close has the file synced and closed. The channel is closed when that is done.
func (j *Journal) Close() <-chan struct{} {
	close(j.stop)
	return j.stopped
}

func (j *Journal) await(b *batch) error {
	select {
	case j.wake <- struct{}{}:
	default:
	}
	if j.hung.Load() {
		return errHung
	}
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	select {
	case <-b.done:
		return b.err
	case <-j.stopped:
		return errors.New("the disk cache is closing")
	case <-timeout.C:
		j.hung.Store(true)
		j.config.Fault(errHung)
		return errHung
	}
}

func (j *Journal) keepWriting() {
	defer close(j.stopped)
	var later <-chan time.Time
	for closing := false; !closing; {
		if later == nil && j.open == nil {
			later = time.After(retryDelay)
		} else if later == nil && uint64(j.records) > j.saved.synced {
			later = time.After(syncDelay)
		}
		var due bool
		select {
		case <-j.wake:
		case <-later:
			due, later = true, nil
		case <-j.stop:
			due, closing = true, true
		}
		j.mu.Lock()
		b := j.next
		j.next = &batch{done: make(chan struct{})}
		j.mu.Unlock()
		b.sync = b.sync || due
		b.err = j.write(b)
		j.hung.Store(false)
		close(b.done)
	}
	j.closeFile()
}

func (j *Journal) closeFile() {
	if j.open != nil {
		j.open.Close()
		j.open = nil
	}
}

// write returns an error only if the folder is left with objects that a purge should have taken.
func (j *Journal) write(b *batch) error {
	j.mu.RLock()
	fits := j.records+len(b.records) <= j.capacity
	j.mu.RUnlock()
	var err error
	if j.open != nil && fits && !b.rewrite {
		err = j.append(b)
	} else {
		err = j.rewrite()
	}
	if err == nil {
		return nil
	}
	j.config.Fault(err)
	j.closeFile()
	// Until the file can be written anew, a restart finds no secret and starts empty.
	if j.config.Folder.Remove(fileName) == nil {
		return nil
	}
	return err
}

func (j *Journal) append(b *batch) error {
	if err := j.open.WriteAt(appendRecords(nil, b.records), int64(headerSize+j.records*recordSize)); err != nil {
		return err
	}
	if j.records += len(b.records); !b.sync || uint64(j.records) == j.saved.synced {
		return nil
	}
	if err := j.open.Sync(); err != nil {
		return err
	}
	// The header may reach the device later, or never: it only has to claim no more than is true.
	j.saved.synced = uint64(j.records)
	return j.open.WriteAt(j.saved.bytes(), 0)
}

func (j *Journal) rewrite() error {
	j.closeFile()
	// An object that is stamped while this runs has at least the count from before.
	least := j.Stamp()
	least = min(least, j.least())
	j.mu.Lock()
	records := j.forget(least)
	j.saved, j.records = header{secret: j.secret, floor: j.floor, synced: uint64(len(records))}, len(records)
	j.mu.Unlock()
	dir := j.config.Folder
	file, err := dir.Create(newName)
	if err != nil {
		return err
	}
	if err = file.WriteAt(appendRecords(j.saved.bytes(), records), 0); err == nil {
		err = file.Sync()
	}
	if file.Close(); err == nil {
		err = dir.Rename(newName, fileName)
	}
	if err == nil {
		j.open, _, err = dir.Open(fileName)
	}
	return err
}
