package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// UpdateRefusal is the error of a dynamic update that was not carried out.
type UpdateRefusal struct {
	Rcode int
	Cause string
}

func (r *UpdateRefusal) Error() string { return r.Cause }

func refusal(rcode int, name zone.Name, cause string) error {
	return &UpdateRefusal{rcode, name.Bare() + ": " + cause}
}

// Update carries out a dynamic update (RFC 2136) that key has signed, whole or not at all.
//
// TSIG accepts a copy of a message for some minutes, and by then a deletion could
// hit a newer key. So a message that has been seen only gets its first answer again.
func Update(ctx context.Context, s *state.State, key zone.Name, message *dns.Msg) error {
	const clockMargin = time.Hour
	signature := message.IsTsig()
	if signature == nil || len(message.Question) != 1 {
		return &UpdateRefusal{dns.RcodeFormatError, "an update needs one zone and a signature"}
	}
	origin, err := zone.ParseName(message.Question[0].Name)
	if err != nil {
		return &UpdateRefusal{dns.RcodeFormatError, err.Error()}
	}
	mac, expires := []byte(signature.MAC), time.Unix(int64(signature.TimeSigned)+int64(signature.Fudge), 0).Add(clockMargin)
	priority := store.Priority(slices.ContainsFunc(message.Ns, func(rr dns.RR) bool {
		return rr.Header().Class != dns.ClassINET && strings.Contains(strings.ToLower(rr.Header().Name), "._saip.") // it may be a revocation
	}))
	remember := false
	err = s.Write(ctx, priority, func(ch *change.Change) error {
		settings, err := ch.Tx.Settings()
		if err != nil {
			return err
		}
		signer, _ := settings.Key(key)
		if len(signer.Update) == 0 {
			return refusal(dns.RcodeRefused, key, "this TSIG key has no `update` patterns")
		}
		rcode, seen, err := ch.Tx.UpdateRcode(mac)
		if remember = !seen; err != nil || seen && rcode == dns.RcodeSuccess {
			return err
		} else if seen {
			return &UpdateRefusal{rcode, "this is a copy of a message that was refused"}
		}
		z, err := ch.ZoneNamed(origin)
		if err != nil {
			return err
		} else if z == nil || !z.Config.Served() {
			return refusal(dns.RcodeNotAuth, origin, "keyzone does not serve this zone")
		}
		if err := checkPrerequisites(z, message.Answer); err != nil {
			return err
		}
		if err := updateNames(ch, z, signer.Update, message.Ns); err != nil {
			return err
		}
		return ch.Tx.RememberUpdate(mac, dns.RcodeSuccess, expires, ch.Now)
	})
	if refused, ok := errors.AsType[*UpdateRefusal](err); ok && remember {
		if err := s.Write(ctx, store.Ordinary, func(ch *change.Change) error { return ch.Tx.RememberUpdate(mac, refused.Rcode, expires, ch.Now) }); err != nil {
			return err
		}
	}
	return err
}

// updateNames carries out the update section. A name is an agent's or another TXT record's by the pattern that grants it.
func updateNames(ch *change.Change, z *change.Zone, scope config.Scope, updates []dns.RR) error {
	agentScope, textScope := scope.Split()
	var agents []dns.RR
	var names []zone.Name
	texts := map[zone.Name][]dns.RR{}
	for _, rr := range updates {
		name, err := ownerIn(z, rr)
		if err != nil {
			return err
		}
		if !wellFormed(rr.Header()) {
			return refusal(dns.RcodeFormatError, name, "the update is malformed")
		}
		if !textScope.Has(name) || isIdentityName(name) {
			agents = append(agents, rr)
		} else if texts[name] = append(texts[name], rr); len(texts[name]) == 1 {
			names = append(names, name)
		}
	}
	err := updateAgents(ch, z, agentScope, agents)
	for i := 0; err == nil && i < len(names); i++ {
		err = updateTexts(ch, z, names[i], texts[names[i]])
	}
	return err
}

// wellFormed follows RFC 2136 §3.4.1.
func wellFormed(h *dns.RR_Header) bool {
	meta := h.Rrtype >= dns.TypeIXFR && h.Rrtype <= dns.TypeANY
	return h.Class == dns.ClassANY && h.Ttl == 0 && h.Rdlength == 0 && (!meta || h.Rrtype == dns.TypeANY) ||
		!meta && (h.Class == dns.ClassINET || h.Class == dns.ClassNONE && h.Ttl == 0)
}

// ownerIn gives a record's name, which must be in the zone.
func ownerIn(z *change.Zone, rr dns.RR) (zone.Name, error) {
	name, err := zone.ParseName(rr.Header().Name)
	if err != nil {
		return "", &UpdateRefusal{dns.RcodeFormatError, err.Error()}
	}
	if !name.Within(z.Name()) {
		return "", refusal(dns.RcodeNotZone, name, "it is not in the zone "+z.Name().Bare())
	}
	return name, nil
}

// checkPrerequisites follows RFC 2136 §3.2.
func checkPrerequisites(z *change.Zone, prerequisites []dns.RR) error {
	var wanted []zone.RRset
	for _, rr := range prerequisites {
		name, err := ownerIn(z, rr)
		if err != nil {
			return err
		}
		switch h := rr.Header(); {
		case h.Ttl == 0 && h.Rdlength == 0 && (h.Class == dns.ClassANY || h.Class == dns.ClassNONE):
			if err := checkPresence(z, name, h.Rrtype, h.Class == dns.ClassANY); err != nil {
				return err
			}
		case h.Ttl == 0 && h.Class == dns.ClassINET:
			set, err := zone.FromRR(rr)
			if err != nil {
				return refusal(dns.RcodeFormatError, name, err.Error())
			}
			if i := slices.IndexFunc(wanted, func(other zone.RRset) bool { return other.Name == name && other.Type == set.Type }); i >= 0 {
				wanted[i].Data = append(wanted[i].Data, set.Data...)
			} else {
				wanted = append(wanted, set)
			}
		default:
			return refusal(dns.RcodeFormatError, name, "the prerequisite is malformed")
		}
	}
	for _, set := range wanted {
		node, err := z.Tree.Node(set.Name)
		if err != nil {
			return err
		}
		have := node.Set(set.Type)
		set.TTL = have.TTL // TTLs are not compared
		if set.Sort(); !set.SameData(have.Canonical()) {
			return refusal(dns.RcodeNXRrset, set.Name, fmt.Sprintf("its %s records are not those of the prerequisite", dns.Type(set.Type)))
		}
	}
	return nil
}

func checkPresence(z *change.Zone, name zone.Name, rrtype uint16, wanted bool) error {
	node, err := z.Tree.Node(name)
	if err != nil {
		return err
	}
	present, ifAbsent, ifPresent := len(node.Set(rrtype).Data) > 0, dns.RcodeNXRrset, dns.RcodeYXRrset
	if rrtype == dns.TypeANY { // an empty non-terminal is not in use (§2.4.4)
		present, ifAbsent, ifPresent = len(node.Sets) > 0, dns.RcodeNameError, dns.RcodeYXDomain
	}
	switch {
	case wanted && !present:
		return refusal(ifAbsent, name, fmt.Sprintf("a prerequisite wants %s records, and there are none", dns.Type(rrtype)))
	case !wanted && present:
		return refusal(ifPresent, name, fmt.Sprintf("a prerequisite wants no %s records, and there are some", dns.Type(rrtype)))
	}
	return nil
}
