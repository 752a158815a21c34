package registry

import (
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// FindKey gives what DNS should hold for a SAIP id, and for how long that may be kept. An id with no dot stands for the
// vendor. The answer has no values if there is no such record, as after a revocation.
func FindKey(ch *change.Change, domain zone.Name, id string) (answer revlog.Answer, lifetime time.Duration, err error) {
	label := ""
	if dot := strings.LastIndexByte(id, '.'); dot >= 0 {
		if label, err = config.ParseLabel(records.ProtocolSAIP, id[dot+1:]); err != nil {
			return answer, 0, nil //nolint:nilerr // no agent can have that name
		}
	}
	name, err := selectors.NewSpec(records.ProtocolSAIP, domain, label).Owner(label)
	if err != nil {
		return answer, 0, nil //nolint:nilerr // nor so long a one
	}
	holder, err := ch.Identity(name)
	if err != nil || holder == nil {
		return answer, 0, err
	}
	set, err := holder.Render(label)
	for _, rdata := range set.Data {
		answer.Values = append(answer.Values, zone.JoinTXT(rdata))
	}
	lifetime = min(max(time.Duration(set.TTL)*time.Second, time.Minute), time.Hour) // SAIP §10.3
	answer.Record, answer.Expires = name.Bare(), ch.Now.Add(lifetime)
	return answer, lifetime, err
}

// SignAnswer signs with the log's key.
func (e *Edition) SignAnswer(answer revlog.Answer) ([]byte, error) { return answer.Sign(e.key) }
