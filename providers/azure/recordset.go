package azure

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"path"
	"strings"
	"unicode/utf8"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/rdata"
	"github.com/keyzone/keyzone/zone"
)

type recordSet struct {
	Name       string     `json:"name,omitempty"`
	Type       string     `json:"type,omitempty"`
	ETag       string     `json:"etag,omitempty"`
	Properties properties `json:"properties"`
}

type properties struct {
	TTL      uint32            `json:"TTL"`
	Metadata map[string]string `json:"metadata,omitempty"`
	Alias    struct {
		ID string `json:"id"`
	} `json:"targetResource,omitzero"`
	Traffic struct {
		ID string `json:"id"`
	} `json:"trafficManagementProfile,omitzero"`

	A     []value `json:"ARecords,omitempty"`
	AAAA  []value `json:"AAAARecords,omitempty"`
	DS    []value `json:"DSRecords,omitempty"`
	MX    []value `json:"MXRecords,omitempty"`
	NS    []value `json:"NSRecords,omitempty"`
	TXT   []value `json:"TXTRecords,omitempty"`
	CNAME *value  `json:"CNAMERecord,omitempty"`
}

// value has the fields of every type that is read.
type value struct {
	Strings    []string `json:"value,omitempty"`
	CNAME      string   `json:"cname,omitempty"`
	NS         string   `json:"nsdname,omitempty"`
	IPv4       string   `json:"ipv4Address,omitempty"`
	IPv6       string   `json:"ipv6Address,omitempty"`
	Exchange   string   `json:"exchange,omitempty"`
	Preference *uint16  `json:"preference,omitempty"`
	KeyTag     *uint16  `json:"keyTag,omitempty"`
	Algorithm  uint8    `json:"algorithm,omitempty"`
	Digest     digest   `json:"digest,omitzero"`
}

type digest struct {
	Type  uint8  `json:"algorithmType"`
	Value string `json:"value"`
}

// ref is a record's Ref: what a write needs to put its RRset back as it was.
type ref struct {
	ETag     string
	Metadata map[string]string
	// Value is nil for an RRset without one, or of a type that is not read.
	Value *value
}

func refOf(record providers.Record) (r ref) {
	_ = json.Unmarshal([]byte(record.Ref), &r) // a new record has none
	return r
}

func (p *properties) list(rrtype uint16) *[]value {
	return map[uint16]*[]value{dns.TypeA: &p.A, dns.TypeAAAA: &p.AAAA, dns.TypeDS: &p.DS, dns.TypeMX: &p.MX, dns.TypeNS: &p.NS, dns.TypeTXT: &p.TXT}[rrtype]
}

func (set recordSet) decode(key providers.Key) (records []providers.Record) {
	p := set.Properties
	add := func(v *value, data []byte) {
		text, _ := json.Marshal(ref{set.ETag, p.Metadata, v})
		records = append(records, providers.Record{Key: key, TTL: p.TTL, Data: data, Ref: string(text), Fixed: p.Alias.ID+p.Traffic.ID != ""})
	}
	if list := p.list(key.Type); list != nil {
		for _, v := range *list {
			add(&v, v.data(key.Type))
		}
	} else if key.Type == dns.TypeCNAME && p.CNAME != nil {
		add(p.CNAME, p.CNAME.data(key.Type))
	}
	if len(records) == 0 {
		add(nil, nil)
	}
	return records
}

// key reads the name and the type that a list gives.
func (set recordSet) key(origin zone.Name) (providers.Key, error) {
	name, err := zone.ParseName(strings.TrimPrefix(set.Name+"."+origin.String(), "@."))
	if err != nil {
		err = fmt.Errorf("the zone at Azure holds the name %q: %w", set.Name, err)
	}
	return providers.Key{Name: name, Type: dns.StringToType[strings.ToUpper(path.Base(set.Type))]}, err
}

func (v value) data(rrtype uint16) []byte {
	switch {
	case rrtype == dns.TypeTXT:
		return zone.PackTXT(strings.Join(v.Strings, ""))
	case v.KeyTag != nil:
		return rdata.Parse(rrtype, fmt.Sprint(*v.KeyTag, v.Algorithm, v.Digest.Type, " ", v.Digest.Value))
	case v.Preference != nil:
		return rdata.Parse(rrtype, fmt.Sprint(*v.Preference, " ", v.Exchange))
	}
	return rdata.Parse(rrtype, v.CNAME+v.NS+v.IPv4+v.IPv6)
}

func valueOf(r providers.Record) (v value, err error) {
	switch text := zone.JoinTXT(r.Data); {
	case r.Type == dns.TypeTXT && utf8.ValidString(text):
		v.Strings = split(text)
	case r.Type == dns.TypeTXT:
		err = fmt.Errorf("%w: Azure takes only UTF-8 in a TXT record, as at %s", providers.ErrRejected, r.Name.Bare())
	case r.Type == dns.TypeCNAME:
		v.CNAME = zone.Name(r.Data).Bare()
	case r.Type == dns.TypeNS:
		v.NS = zone.Name(r.Data).String()
	case r.Type == dns.TypeA:
		v.IPv4 = zone.DataText(r.Type, r.Data)
	case r.Type == dns.TypeAAAA:
		v.IPv6 = zone.DataText(r.Type, r.Data)
	case r.Type == dns.TypeMX && len(r.Data) > 2:
		v.Preference, v.Exchange = new(binary.BigEndian.Uint16(r.Data)), zone.Name(r.Data[2:]).Bare()
	case r.Type == dns.TypeDS && len(r.Data) > 4:
		v.KeyTag, v.Algorithm, v.Digest = new(binary.BigEndian.Uint16(r.Data)), r.Data[2], digest{r.Data[3], strings.ToUpper(hex.EncodeToString(r.Data[4:]))}
	default:
		err = fmt.Errorf("%w: the Azure adapter does not write %s", providers.ErrRejected, r.Key)
	}
	return v, err
}

// split gives strings of up to 255 bytes, and parts no character.
func split(text string) (parts []string) {
	for len(text) > 255 {
		end := 255
		for !utf8.RuneStart(text[end]) {
			end--
		}
		parts, text = append(parts, text[:end]), text[end:]
	}
	return append(parts, text)
}

// encode gives the RRset as an edit leaves it, or nil if that has no value.
func encode(edit providers.Edit) (*recordSet, error) {
	var set recordSet
	var values []value
	p := &set.Properties
	for _, record := range edit.Kept() {
		if kept := refOf(record).Value; kept != nil {
			values, p.TTL = append(values, *kept), record.TTL
		}
	}
	for _, record := range edit.Add {
		v, err := valueOf(record)
		if err != nil {
			return nil, err
		}
		values, p.TTL = append(values, v), record.TTL
	}
	if len(values) == 0 {
		return nil, nil
	}
	if len(edit.Old) > 0 {
		p.Metadata = refOf(edit.Old[0]).Metadata
	}
	if list := p.list(edit.Type); list != nil {
		*list = values
	} else {
		p.CNAME = &values[0]
	}
	return &set, nil
}
