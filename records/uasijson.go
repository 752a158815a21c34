package records

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// UASIKeysPath is where a domain serves its keys over HTTPS, each under its selector (UASI -01 §7.3).
const UASIKeysPath = "/.well-known/uasi-keys/"

// uasiJSON has the record's tags as members.
type uasiJSON struct {
	V   string      `json:"v"`
	K   string      `json:"k"`
	P   string      `json:"p"`
	KDF string      `json:"kdf,omitempty"`
	T   string      `json:"t,omitempty"`
	H   string      `json:"h,omitempty"`
	X   json.Number `json:"x,omitempty"`
	N   string      `json:"n,omitempty"`
}

type member struct {
	name  string
	value *string
}

func (j *uasiJSON) members() []member {
	return []member{{"v", &j.V}, {"k", &j.K}, {"p", &j.P}, {"kdf", &j.KDF}, {"t", &j.T}, {"h", &j.H}, {"x", (*string)(&j.X)}, {"n", &j.N}}
}

// RenderJSON validates the record and gives the document for UASIKeysPath.
func (u UASI) RenderJSON() ([]byte, error) {
	text, err := u.Render()
	if err != nil {
		return nil, err
	}
	var document uasiJSON
	r := tagReader{format: &uasiFormat}
	document.V = uasiFormat.version
	for name, value := range r.tags(text) {
		for _, m := range document.members() {
			if m.name == name {
				*m.value = value
			}
		}
	}
	encoded, err := json.Marshal(document)
	return append(encoded, '\n'), err
}

// ParseUASIJSON reads a document from UASIKeysPath, by the rules of the TXT record.
func ParseUASIJSON(encoded []byte) (UASI, error) {
	var document uasiJSON
	if err := json.Unmarshal(encoded, &document); err != nil {
		return UASI{}, fmt.Errorf("it is not a JSON object with the tags as strings: %.120q", err.Error())
	}
	notes := document.N // free text, which a TXT record might not hold
	document.N = ""
	var tags []string
	for _, m := range document.members() {
		if strings.Contains(*m.value, ";") {
			return UASI{}, errors.New(m.name + " holds a semicolon")
		}
		if *m.value != "" {
			tags = append(tags, m.name+"="+*m.value)
		}
	}
	record, err := ParseUASI(strings.Join(tags, "; "))
	record.Notes = notes
	return record, err
}
