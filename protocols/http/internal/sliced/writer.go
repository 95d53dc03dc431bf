package sliced

// Writer stores a body whose length is not known until it ends.
type Writer struct {
	pool   *Pool
	object *Object
	slice  []byte
}

// NewWriter returns a writer that adds to the object's Length as it goes.
func (p *Pool) NewWriter(o *Object) *Writer { return &Writer{pool: p, object: o} }

// Add appends to the body. It may wait for the tier.
func (w *Writer) Add(data []byte) {
	for len(data) > 0 {
		if w.slice == nil {
			w.slice = make([]byte, 0, Size)
		}
		n := min(len(data), Size-len(w.slice))
		w.slice, data, w.object.Length = append(w.slice, data[:n]...), data[n:], w.object.Length+int64(n)
		if len(w.slice) == Size {
			w.Flush()
		}
	}
}

// Flush stores the last slice.
func (w *Writer) Flush() {
	if o := w.object; w.slice != nil {
		w.pool.cache.StorePart(w.pool.background, o.Head, o.name(o.count()-1), w.slice)
		w.slice = nil
	}
}
