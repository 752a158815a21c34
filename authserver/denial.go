package authserver

import (
	"bytes"
	"crypto/sha1"
	"encoding/base32"

	"github.com/miekg/dns"
)

// saltStart is where the salt begins in NSEC3 and NSEC3PARAM RDATA.
const saltStart = 5

var base32hex = base32.NewEncoding("0123456789abcdefghijklmnopqrstuv").WithPadding(base32.NoPadding)

// link gives the NSEC or NSEC3 that matches name, or else the one that covers it.
func (z *Zone) link(name []byte) (e entry, matches bool) {
	var buffer [maxKey]byte
	if z.nsec3Params == nil {
		key := appendTypeKey(appendNameKey(buffer[:0], name, z.origin), dns.TypeNSEC)
		e = z.trees[nsecTree].floor(key)
		return e, bytes.Equal(e.key, key)
	}
	hash := z.hash(name)
	key := appendTypeKey(append(base32hex.AppendEncode(buffer[:0], hash[:]), 0), dns.TypeNSEC3)
	if e = z.nsec3Floor(key); e.key == nil {
		e = z.nsec3Floor([]byte{0xff}) // the last link wraps around
	}
	return e, bytes.Equal(e.key, key)
}

// nsec3Floor passes over the links of a chain with other parameters (RFC 5155 §10.3).
func (z *Zone) nsec3Floor(key []byte) entry {
	for {
		e := z.trees[nsec3Tree].floor(key)
		if e.key == nil {
			return e
		}
		if rdata := rrset(e.value).first(); rdata[0] == z.nsec3Params[0] && bytes.HasPrefix(rdata[2:], z.nsec3Params[2:]) {
			return e
		}
		key = e.key[:len(e.key)-1]
	}
}

// hash is the NSEC3 hash of name (RFC 5155 §5).
func (z *Zone) hash(name []byte) [sha1.Size]byte {
	var buffer [2 * maxName]byte
	salt := z.nsec3Params[saltStart:]
	sum := sha1.Sum(append(append(buffer[:0], name...), salt...))
	for range be.Uint16(z.nsec3Params[2:]) {
		sum = sha1.Sum(append(append(buffer[:0], sum[:]...), salt...))
	}
	return sum
}

func appendWildcard(b, encloser []byte) []byte {
	return append(append(b, 1, '*'), encloser...)
}

// nextCloser is the ancestor of name that is one label longer than encloser.
func nextCloser(name, encloser []byte) []byte {
	for len(parent(name)) > len(encloser) {
		name = parent(name)
	}
	return name
}

// The prove methods note the links that the authority section needs
// (RFC 4035 §3.1.3, RFC 5155 §7.2).

func (r *responder) noteLink(e entry) {
	if e.key == nil {
		return
	}
	for _, noted := range r.proof {
		if rrset(noted.value).is(e.value) {
			return
		}
	}
	r.proof = append(r.proof, e)
}

func (r *responder) proveLink(name []byte) {
	e, _ := r.zone.link(name)
	r.noteLink(e)
}

// proveEncloser shows the closest provable encloser of name, starting at encloser.
// Under opt-out, that can be higher than the closest one.
func (r *responder) proveEncloser(name, encloser []byte) []byte {
	for r.zone.nsec3Params != nil {
		if e, matches := r.zone.link(encloser); matches || len(encloser) == len(r.zone.origin) {
			r.noteLink(e)
			break
		}
		encloser = parent(encloser)
	}
	if len(encloser) < len(name) {
		r.proveExpansion(name, encloser)
	}
	return encloser
}

// proveExpansion shows that nothing closer to name exists than encloser.
func (r *responder) proveExpansion(name, encloser []byte) {
	if r.zone.nsec3Params != nil {
		name = nextCloser(name, encloser)
	}
	r.proveLink(name)
}

// proveTypes shows which types an existing name has.
func (r *responder) proveTypes(name []byte) {
	if r.zone.nsec3Params == nil {
		r.proveLink(name)
		return
	}
	r.proveEncloser(name, name)
}

// proveAbsence shows that name does not exist, and what the wildcard for it holds, if any.
func (r *responder) proveAbsence(name, encloser []byte) {
	var buffer [maxName]byte
	r.proveLink(appendWildcard(buffer[:0], r.proveEncloser(name, encloser)))
}

func (r *responder) writeProof() {
	var buffer [maxName]byte
	for _, e := range r.proof {
		r.msg.addSet(authority, appendOwner(buffer[:0], e.key, r.zone.origin), e.value, r.req.dnssecOK)
	}
}
