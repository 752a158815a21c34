package fleet

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/fields"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

const (
	updateSource = "by dynamic update"
	// maxUpdateTTL bounds how long an updater can make caches outlast a revocation.
	maxUpdateTTL = 86400
)

// agentEdit is the net effect of one message on one name. Records are told apart
// by their keys, so that a deletion cannot miss for a space or the order of tags.
type agentEdit struct {
	name      zone.Name
	deleteAll bool
	deleted   []records.PublicKey
	added     []addedRecord
}

type addedRecord struct {
	records.SAIP
	ttl uint32
}

func (e *agentEdit) refuse(cause string) error { return refusal(dns.RcodeRefused, e.name, cause) }

func (e *agentEdit) deletes(key records.PublicKey) bool {
	return e.deleteAll || slices.ContainsFunc(e.deleted, key.Equal)
}

// updateAgents carries out the updates that are for SAIP agents.
func updateAgents(ch *change.Change, z *change.Zone, scope config.Scope, updates []dns.RR) error {
	var edits []*agentEdit
	for _, rr := range updates {
		name, err := ownerIn(z, rr)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(edits, func(e *agentEdit) bool { return e.name == name })
		if i < 0 {
			i, edits = len(edits), append(edits, &agentEdit{name: name})
		}
		if err := edits[i].take(rr); err != nil {
			return err
		}
	}
	given := map[string]bool{}
	for _, e := range edits {
		switch {
		case !scope.Has(e.name):
			return e.refuse("it fits none of this TSIG key's `update` patterns")
		case len(e.added) > 1:
			return e.refuse("an agent takes one key at a time")
		case len(e.added) == 1 && given[string(e.added[0].Key.Bytes)]:
			return e.refuse("the message gives this public key to another name too")
		case len(e.added) == 1:
			given[string(e.added[0].Key.Bytes)] = true
		}
		if err := editAgent(ch, z, e); err != nil {
			return err
		}
	}
	return nil
}

// take adds one record of the update section (RFC 2136 §3.4.1).
func (e *agentEdit) take(rr dns.RR) error {
	h := rr.Header()
	if h.Rrtype != dns.TypeTXT && h.Rrtype != dns.TypeANY || e.name.Labels() < 3 || e.name.Parent().Label() != "_saip" {
		return e.refuse("only the TXT records of SAIP agents, and of names that a pattern such as _acme-challenge.example.com grants, can be updated")
	}
	if _, err := config.ParseLabel(records.ProtocolSAIP, e.name.Label()); err != nil {
		return e.refuse(err.Error())
	}
	if h.Class == dns.ClassANY {
		e.deleteAll, e.added = true, nil
		return nil
	}
	set, err := zone.FromRR(rr)
	if err != nil {
		return refusal(dns.RcodeFormatError, e.name, err.Error())
	}
	record, err := records.ParseSAIP(zone.JoinTXT(set.Data[0]))
	if err != nil {
		return e.refuse(err.Error())
	} else if record.Key.IsZero() {
		return e.refuse("the record has no pk")
	}
	e.added = slices.DeleteFunc(e.added, func(other addedRecord) bool { return other.Key.Equal(record.Key) })
	if h.Class == dns.ClassNONE {
		e.deleted = append(e.deleted, record.Key)
	} else {
		e.added = append(e.added, addedRecord{record, h.Ttl})
	}
	return nil
}

func editAgent(ch *change.Change, z *change.Zone, e *agentEdit) error {
	place := &enrolment{domain: e.name.Parent().Parent()}
	if err := place.locate(ch); fault.IsInput(err) || err == nil && place.home != z.ID {
		return refusal(dns.RcodeNotZone, e.name, "it belongs to another zone than "+z.Name().Bare())
	} else if err != nil {
		return err
	}
	id, err := ch.Identity(e.name)
	switch {
	case err != nil:
		return err
	case id != nil && !id.Enrolled && (!id.Removed || id.Published()):
		return e.refuse("it is declared in the configuration; change it there")
	case len(e.added) > 0:
		return addAgent(ch, z, e, id, place.template)
	case id == nil:
		node, err := z.Tree.Node(e.name)
		if err == nil && len(node.Sets) > 0 {
			err = e.refuse("its records are not those of an enrolled agent")
		}
		return err
	case id.Revocation == nil && e.deletes(records.PublicKey{Algorithm: records.Ed25519, Bytes: id.Spec.PublicKey}):
		ch.Urgent = true
		_, err := ch.Revoke([]*change.Identity{id}, "deleted "+updateSource)
		return err
	}
	return revokeDeleted(ch, e, id)
}

func addAgent(ch *change.Change, z *change.Zone, e *agentEdit, id *change.Identity, template selectors.Spec) error {
	record := e.added[0]
	spec, err := record.spec(template, e.name.Label(), ch.Now)
	if err != nil {
		return e.refuse(err.Error())
	}
	if obstacle, err := obstacle(ch, z.ID, e.name, spec.PublicKey); err != nil {
		return err
	} else if obstacle != "" {
		return e.refuse(obstacle)
	}
	if id == nil {
		id = ch.NewIdentity(e.name, spec, z)
		id.Enrolled = true
		ch.Audit("enrolled", e.name, "", updateSource)
	} else if changed := fields.Differing(id.Spec, spec); len(changed) > 0 || id.Removed {
		if !bytes.Equal(id.Spec.PublicKey, spec.PublicKey) && slices.ContainsFunc(id.Keys, func(key selectors.Key) bool { return key.Live() && !e.deletes(key.PublicKey()) }) {
			return e.refuse("it has another key; to replace that, delete it in the same message")
		}
		if id.Zone != z.ID {
			return e.refuse("it is moving between zones; try again once that is confirmed")
		}
		ch.Audit("enrolled again", e.name, strings.Join(changed, ", "), updateSource)
		id.Declare(spec)
		id.Enrolled = true
	} else {
		return revokeDeleted(ch, e, id)
	}
	if err := revokeDeleted(ch, e, id); err != nil {
		return err
	}
	if err := ch.Advance(id); err != nil {
		return err
	}
	return e.checkHonoured(id, record.SAIP)
}

// revokeDeleted revokes the keys that the message deletes and does not add again. The identity lives on.
func revokeDeleted(ch *change.Change, e *agentEdit, id *change.Identity) error {
	const reason = "replaced " + updateSource
	var uses []store.KeyUse
	for i := range id.Keys {
		if key := &id.Keys[i]; key.Live() && e.deletes(key.PublicKey()) && !bytes.Equal(key.Public, id.Spec.PublicKey) {
			ch.Audit("revoked key", id.Name, change.DescribeKey(id.Spec, *key), reason)
			uses = append(uses, change.KeyUse(id, *key))
			id.RevokeKey(key, ch.Now)
		}
	}
	if len(uses) == 0 {
		return nil
	}
	ch.Urgent = true
	ch.Event("revoked", id.Name, reason)
	if _, err := ch.RevokeKeys(uses, reason); err != nil {
		return err
	}
	return ch.ReadBackAll(id)
}

// spec gives the declaration that publishes the record.
func (r addedRecord) spec(spec selectors.Spec, label string, now time.Time) (selectors.Spec, error) {
	for _, warning := range r.Warnings {
		if warning.Cause != records.CauseKeyEncoding { // such as an unknown tag, which would be lost
			return spec, records.Problems{warning}
		}
	}
	if r.ttl == 0 || r.ttl > maxUpdateTTL {
		return spec, fmt.Errorf("the TTL must be from 1 to %d", maxUpdateTTL)
	}
	if !r.Expires.IsZero() && !r.Expires.After(now) {
		return spec, fmt.Errorf("the record expired at %s", r.Expires.Format(time.RFC3339))
	}
	spec.Name, spec.PublicKey, spec.TTL = label, r.Key.Bytes, r.ttl
	spec.Tags = selectors.Tags{Expires: r.Expires, SPKI: r.SPKI, RE: r.RE, ASNs: r.ASNs, IPs: r.IPs, ALOI: r.ALOI}
	if r.MAC != nil {
		var err error
		if spec.Tags.MAC, err = config.ParseMAC(r.MAC.String()); err != nil {
			return spec, err
		}
	}
	return spec, config.CheckTags(spec)
}

// checkHonoured refuses a record that the identity would not publish with every tag as it was sent.
func (e *agentEdit) checkHonoured(id *change.Identity, record records.SAIP) error {
	want, err := record.Render()
	if err != nil {
		return e.refuse(err.Error())
	}
	set, err := id.Render(id.Spec.Name)
	if err == nil && !slices.ContainsFunc(set.Data, func(rdata []byte) bool { return zone.JoinTXT(rdata) == want }) {
		err = e.refuse("the record cannot be published as it was sent")
	}
	return err
}
