package saip

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/keyzone/keyzone/internal/eddsa"
	"github.com/keyzone/keyzone/internal/rkdf"
	"github.com/keyzone/keyzone/proof"
)

const minMaster = 16

// NextSequenceHeader tells a client its next rolling key. ReusedHeader is keyzone's addition: it marks the
// refusal of a key whose earlier response was lost, after which the client can safely send the request again.
const (
	NextSequenceHeader = "SAIP-Next-Seq"
	ReusedHeader       = "SAIP-Seq-Reused"
)

// RollingKey names the key of one request (SAIP §7.1). A client moves Sequence
// to the SAIP-Next-Seq of each response, and keeps it if there is none.
type RollingKey struct {
	Master   []byte // shared with the receiver, outside DNS
	Sequence uint64
}

func (k RollingKey) mac(id string, text []byte) []byte {
	derive := hmac.New(sha256.New, k.Master)
	derive.Write(binary.BigEndian.AppendUint64([]byte(id), k.Sequence))
	key := derive.Sum(nil)
	defer clear(key)
	mac := hmac.New(sha256.New, key)
	mac.Write(text)
	return mac.Sum(nil)
}

// Audit reports whether a verdict's Telemetry is the commitment to metadata (SAIP §8.2).
// The key's Sequence is the verdict's NextSequence less one.
func (k RollingKey) Audit(id, metadata string, telemetry []byte) bool {
	return hmac.Equal(k.mac(id, []byte(metadata)), telemetry)
}

// Sequences holds a receiver's RKDF state. It should outlive the process, and the nodes of a cluster must share it.
type Sequences interface {
	// Next gives the key that id should use next. It has no Master if the id is unknown.
	Next(ctx context.Context, id string) (RollingKey, error)
	// Use moves the id's sequence past used, in one atomic step. It gives false if it was past it already.
	Use(ctx context.Context, id string, used uint64) (bool, error)
}

// MemorySequences is the Sequences of one process. The zero value is empty, and safe for concurrent use.
type MemorySequences struct {
	mu   sync.Mutex
	next map[string]RollingKey
}

// Set enrols an id, or restores its state.
func (m *MemorySequences) Set(id string, next RollingKey) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.next == nil {
		m.next = map[string]RollingKey{}
	}
	m.next[id] = next
}

// Next implements Sequences.
func (m *MemorySequences) Next(_ context.Context, id string) (RollingKey, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.next[id], nil
}

// Use implements Sequences.
func (m *MemorySequences) Use(_ context.Context, id string, used uint64) (bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	key, known := m.next[id]
	if !known || used < key.Sequence {
		return false, nil
	}
	m.next[id] = RollingKey{key.Master, used + 1}
	return true, nil
}

// checkRolling finds the sequence by trying each in the window, since the header does not carry it.
func (c *verification) checkRolling(ctx context.Context, name string, found []published) bool {
	var next RollingKey
	var err error
	if c.options.Sequences != nil {
		if next, err = c.options.Sequences.Next(ctx, c.header.id); err != nil {
			return c.Fail("signature", proof.TempError, proof.CauseReceiverFailure, "fetching the sequence: "+err.Error())
		}
	}
	// A revocation replaces the secret, so the record of a reinstated agent names another.
	naming := slices.DeleteFunc(slices.Clone(found), func(p published) bool {
		return len(next.Master) > 0 && p.SecretTag != rkdf.TagOf(next.Master) && (p.SecretTag != "" || c.options.RequireSecretTag)
	})
	if len(naming) == 0 && len(found) > 0 {
		return c.Fail("key", NoKey, proof.CauseKeyRevoked, name+" does not name the receiver's shared secret: that has ended, or is newer than the cached record")
	}
	if !c.choose(name, naming, NoKey) {
		return false
	}
	for _, p := range naming { // during a rotation, only mac_proof tells which key the agent has
		if h := &c.header; h.mac != nil && !c.expired(p) && !p.Key.IsZero() && eddsa.Verify(p.Key.Bytes, h.attested(), h.macProof) {
			c.record = p
		}
	}
	if len(next.Master) < minMaster {
		return c.Fail("signature", NoKey, proof.CauseNoKey, algHMAC+" needs a shared secret, and the receiver has none for this id")
	}
	canonical := c.header.canonical(c.request)
	signedAt := func(sequence uint64) bool {
		return hmac.Equal(RollingKey{next.Master, sequence}.mac(c.header.id, canonical), c.header.signature)
	}
	for sequence := next.Sequence; sequence-next.Sequence < uint64(c.options.SequenceWindow) && sequence < math.MaxUint64; sequence++ {
		if signedAt(sequence) {
			return c.useSequence(ctx, sequence)
		}
	}
	if next.Sequence > 0 && signedAt(next.Sequence-1) {
		// A client whose response was lost tries the same key again. It must learn where to go on.
		c.verdict.NextSequence = next.Sequence
		return c.Fail("signature", SequenceReused, proof.CauseReplayDetected, "the rolling key has been used before")
	}
	return c.Fail("signature", SigInvalid, proof.CauseSignatureInvalid, "made with another secret, for another request, or outside the sequence window")
}

func (c *verification) useSequence(ctx context.Context, sequence uint64) bool {
	switch unused, err := c.options.Sequences.Use(ctx, c.header.id, sequence); {
	case err != nil:
		return c.Fail("signature", proof.TempError, proof.CauseReceiverFailure, "storing the sequence: "+err.Error())
	case !unused:
		return c.Fail("signature", SequenceReused, proof.CauseReplayDetected, "the rolling key has been used before")
	}
	c.verdict.NextSequence = sequence + 1
	return c.OK("signature", fmt.Sprintf("made with rolling key %d", sequence))
}
