package gateway

import (
	"bytes"
	"io"
	"net/http"
	"sync/atomic"

	"github.com/keyzone/keyzone/proof/httpproof"
)

const (
	minBodyBudget = 256 << 20
	// freeBytes of each body are not counted, so that large bodies cannot shut out small ones.
	freeBytes = 64 << 10
)

// bodyBudget bounds the bytes of all the bodies that are held for their hashes.
type bodyBudget struct {
	limit int64
	held  atomic.Int64
}

// meteredBody is charged for what has arrived, so a length that is only declared holds nothing.
type meteredBody struct {
	io.ReadCloser
	budget *bodyBudget
	// admitted ends the counting: the rest streams to the backend.
	admitted      bool
	inMemory      bool
	read, charged int64
}

func (b *meteredBody) Read(p []byte) (int, error) {
	if b.admitted {
		return b.ReadCloser.Read(p)
	}
	if b.charged > 0 && b.budget.held.Load() > b.budget.limit {
		return 0, httpproof.ErrOverloaded
	}
	n, err := b.ReadCloser.Read(p)
	b.read += int64(n)
	if due := b.read - freeBytes - b.charged; due > 0 {
		b.charged += due
		b.budget.held.Add(due)
	}
	return n, err
}

// admit also reads a body that is too short to be a stream, if its signature has not already needed it.
func (b *meteredBody) admit(r *http.Request) error {
	const short = 1 << 10
	b.admitted, b.inMemory = true, b.read == r.ContentLength
	if b.read > 0 || r.ContentLength < 0 || r.ContentLength > short || len(r.Header["Expect"]) > 0 {
		return nil
	}
	whole := make([]byte, r.ContentLength)
	_, err := io.ReadFull(r.Body, whole)
	r.Body, b.inMemory = io.NopCloser(bytes.NewReader(whole)), true
	return err
}

func (b *meteredBody) release() { b.budget.held.Add(-b.charged) }
