// Package providers makes a zone that someone else hosts hold the values that
// its caller wants, and leaves every other value alone, also inside an RRset.
//
// An [Engine] works through any libdns provider. One that is also a [Batcher]
// gets more: reads of single names, and atomic, conditional writes. The
// subpackages hold such adapters, and package budget keeps them within rate limits.
package providers

import (
	"context"
	"errors"
	"slices"

	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers/internal/pace"
	"github.com/keyzone/keyzone/zone"
)

// Provider is the least that an Engine needs. It never calls SetRecords, which
// would overwrite a value that someone else has just added.
type Provider interface {
	libdns.RecordGetter
	libdns.RecordAppender
	libdns.RecordDeleter
}

// Batcher is a provider that reads single names and writes atomic batches.
type Batcher interface {
	// List gives every record of the zone, or an error; never a part.
	List(ctx context.Context, origin zone.Name) ([]Record, error)
	// Read gives the records of the RRsets, and may give others too.
	Read(ctx context.Context, origin zone.Name, keys []Key) ([]Record, error)
	// Write makes all of the changes or none, in one attempt, and overwrites no
	// record that is not among their Old ones. The receipt is for a [Settler]. An API
	// without batches may leave some made, unless the error is ErrRejected.
	Write(ctx context.Context, origin zone.Name, changes []Change) (receipt string, err error)
	// Load gives the share of one batch's capacity that a change takes, from 0 to 1.
	Load(Change) float64
	// TTL gives the nearest TTL that the provider takes.
	TTL(asked uint32) uint32
}

// Settler is a Batcher whose writes take time to reach all its nameservers.
type Settler interface {
	Settled(ctx context.Context, receipt string) (bool, error)
}

// Finisher is a Batcher with a step that follows its writes, such as a reload.
// Finish is called even if nothing was written, so that it can make up for a failure.
type Finisher interface {
	Finish(ctx context.Context) error
}

// Describer is a provider that knows more of a zone than its records.
type Describer interface {
	// ZoneID finds the provider's name for the zone. Several matches are an error.
	ZoneID(ctx context.Context, origin zone.Name) (string, error)
	Describe(ctx context.Context, origin zone.Name) (Description, error)
	// Quota gives how much of the zone's allowance the listed records use. A limit of 0 is none.
	Quota(ctx context.Context, origin zone.Name, listed []Record) (used, limit int)
}

// Description is how a provider serves a zone.
type Description struct {
	Signed bool
	// DS holds the RDATA of the records for the parent.
	DS [][]byte
	// Nameservers is set by providers that keep them out of the zone's records.
	Nameservers []zone.Name
}

// The errors of a Write that tell an Engine how to go on. An adapter wraps them.
var (
	// ErrConflict says that the zone is no longer as it was read.
	ErrConflict = errors.New("the zone was changed meanwhile")
	// ErrRejected says that the fault lies with some change of the batch, so that the others may pass alone.
	ErrRejected = errors.New("the change was rejected")
	// ErrTemporary says that a later attempt may pass, and that this one may have taken effect.
	ErrTemporary = errors.New("temporary failure")
)

// ErrGaveUp says that every attempt at a read or a write has ended in ErrTemporary, so that the provider may be down.
var ErrGaveUp = pace.ErrGaveUp

// rejection is an ErrRejected that the engine finds itself, and words in its own way.
type rejection struct{ error }

func (rejection) Is(target error) bool { return target == ErrRejected }

// Key names an RRset.
type Key struct {
	Name zone.Name
	Type uint16
}

// Record is one value as a provider holds it.
type Record struct {
	Key
	TTL uint32
	// Data is the RDATA. It is nil for what has none, such as an alias.
	Data []byte
	// Ref is the adapter's own handle: the provider's ID for the record, or its spelling.
	Ref string
	// Fixed marks a record whose RRset cannot be edited value by value.
	Fixed bool
	// Masked says why the provider does not serve the record as what it is, as in "proxied".
	// Writing the value again in its place mends that.
	Masked string
}

// Change is all the edits of one name, which no batch parts. NS comes before DS.
type Change struct {
	Name  zone.Name
	Edits []Edit
}

// Edit is the change of one RRset.
type Edit struct {
	Type uint16
	// Old is the whole RRset as it was read. Remove is a part of it.
	Old, Remove []Record
	// Add has one TTL, which a provider with one TTL for each RRset gives to the whole.
	Add []Record
}

// Kept gives the records that stay as they are.
func (e Edit) Kept() []Record {
	return slices.DeleteFunc(slices.Clone(e.Old), func(old Record) bool {
		return slices.ContainsFunc(e.Remove, func(gone Record) bool { return gone.Ref == old.Ref && string(gone.Data) == string(old.Data) })
	})
}

// Holds reports whether data has the value of rdata. Where a TXT value is split into strings makes no difference.
func Holds(rrtype uint16, data [][]byte, rdata []byte) bool {
	value := valueOf(rrtype, rdata)
	return slices.ContainsFunc(data, func(other []byte) bool { return valueOf(rrtype, other) == value })
}

func valueOf(rrtype uint16, rdata []byte) string {
	if rrtype == dns.TypeTXT {
		return zone.JoinTXT(rdata)
	}
	return string(rdata)
}
