// Package roster reads the devices that are to be enrolled, from a CSV file as a
// spreadsheet saves it, or one at a time.
package roster

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/lazy"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Device is one SAIP agent that keeps its own private key.
type Device struct {
	// Line is where it stands in its file; 0 if there is none.
	Line int
	Name string
	Key  []byte
	// Tags is nil for a record that holds only the key.
	Tags *selectors.Tags
}

// Fields is a device as it is written. Only Name and PublicKey are required.
type Fields struct{ Name, PublicKey, MAC, ASN, IP string }

// Parse checks one device of a domain. Its name may be bare or full.
func Parse(domain zone.Name, fields Fields) (device Device, err error) {
	name := fields.Name
	if bare, rest, full := strings.Cut(name, "."); full && strings.EqualFold(strings.TrimSuffix(rest, "."), "_saip."+domain.Bare()) {
		name = bare
	}
	switch {
	case name == "":
		return device, errors.New("the name is empty")
	case records.HasPrivateKey(name): // the columns may be swapped, and the error would repeat it
		return device, errors.New("the name column holds a private key")
	case fields.PublicKey == "":
		return device, fmt.Errorf("%.80q has no public key", name)
	}
	if device.Name, err = config.ParseLabel(records.ProtocolSAIP, name[:min(len(name), 80)]); err != nil {
		return device, err
	}
	key, err := records.ParsePublicKey(fields.PublicKey, records.Ed25519)
	if err != nil {
		return device, fmt.Errorf("%s: %w", device.Name, err)
	}
	device.Name, device.Key = strings.Clone(device.Name), key.Bytes
	if fields.MAC+fields.ASN+fields.IP != "" {
		if device.Tags, err = parseTags(domain, fields); err != nil {
			return device, fmt.Errorf("%s: %w", device.Name, err)
		}
	}
	return device, nil
}

// groupedDigits is a number as a spreadsheet may show it, which would otherwise be read as a list.
var groupedDigits = lazy.Regexp(`^\d{1,3}([, ]\d{3})+$`)

func parseTags(domain zone.Name, fields Fields) (tags *selectors.Tags, err error) {
	tags = &selectors.Tags{}
	if fields.MAC != "" {
		if tags.MAC, err = config.ParseMAC(fields.MAC); err != nil {
			return nil, err
		}
	}
	if groupedDigits().MatchString(fields.ASN) {
		return nil, fmt.Errorf("%q may be one AS number or several: write one as digits alone, and several as AS1 AS234", fields.ASN)
	}
	for _, text := range splitList(fields.ASN) {
		asn, err := strconv.ParseUint(strings.TrimSuffix(strings.TrimPrefix(strings.ToUpper(text), "AS"), ".0"), 10, 32)
		if err != nil || asn == 0 {
			return nil, fmt.Errorf("%q is not an AS number; write whole digits, such as 64496", text)
		}
		tags.ASNs = append(tags.ASNs, uint32(asn))
	}
	for _, text := range splitList(fields.IP) {
		prefix, err := config.ParsePrefix(text)
		if err != nil {
			return nil, err
		}
		tags.IPs = append(tags.IPs, prefix)
	}
	spec := selectors.NewSpec(records.ProtocolSAIP, domain, "a")
	if spec.Tags = *tags; len(tags.ASNs)+len(tags.IPs) > 8 { // fewer always fit
		return tags, config.CheckTags(spec)
	}
	return tags, nil
}

func splitList(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(",; |\r\n", r) })
}

// Problem is what is wrong with one device.
type Problem struct {
	Line  int
	Cause string
	// Clash, if set, is the Line of the device that it clashes with. That place follows Cause, and Rest follows it.
	Clash *int
	Rest  string
	// NeedsReplace is true if asking to replace the device's key would mend it.
	NeedsReplace bool
}

// Terms is what one way in calls a device's place, and the request to replace keys.
type Terms struct{ Place, Replace string }

// FileTerms are those of a file on the command line.
var FileTerms = Terms{Place: "on line", Replace: "--replace"}

// Message words the problem.
func (p Problem) Message(terms Terms) string {
	switch {
	case p.Clash != nil:
		return fmt.Sprintf("%s %s %d%s", p.Cause, terms.Place, *p.Clash, p.Rest)
	case p.NeedsReplace:
		return fmt.Sprintf("%s; %s rotates it", p.Cause, terms.Replace)
	}
	return p.Cause
}

// MarshalJSON gives the line and the message, as of a file.
func (p Problem) MarshalJSON() ([]byte, error) {
	return json.Marshal(struct {
		Line    int    `json:"line"`
		Message string `json:"message"`
	}{p.Line, p.Message(FileTerms)})
}

// Problems is the error of a roster with bad rows, in order of line.
type Problems []Problem

func (p Problems) Error() string {
	if len(p) == 1 {
		return p[0].Message(FileTerms)
	}
	return fmt.Sprintf("%d rows are bad; the first, on line %d: %s", len(p), p[0].Line, p[0].Message(FileTerms))
}

// Sorted gives the problems in order of line.
func (p Problems) Sorted() Problems {
	slices.SortStableFunc(p, func(a, b Problem) int { return a.Line - b.Line })
	return p
}
