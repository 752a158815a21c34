package zone

// Changeset leads from one version of a zone to the next. An RRset that changes
// in any way, if only in a signature, stands whole in both lists. The SOA is
// always among them.
type Changeset struct {
	Origin   Name
	From, To uint32 // serials
	Removed  []RRset
	Added    []RRset
}

// SerialBefore reports whether serial a is older than b (RFC 1982).
func SerialBefore(a, b uint32) bool {
	return int32(b-a) > 0
}
