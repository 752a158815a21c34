package store

import (
	"encoding/json"
	"time"

	"github.com/keyzone/keyzone/internal/config"
)

// Action is something that a token may allow.
type Action string

// The actions.
const (
	ActionStatus Action = "status"
	ActionEnroll Action = "enroll"
	ActionRotate Action = "rotate"
	ActionRevoke Action = "revoke"
	ActionJoin   Action = "join"
)

// Token is a credential of the HTTP API. Its row stays after it is revoked, so
// that its name means one token in the audit trail.
type Token struct {
	Name string `json:"name"`
	// Hash is the SHA-256 of the token, which is too long to guess.
	Hash    []byte       `json:"hash,omitempty"`
	Actions []Action     `json:"actions"`
	Names   config.Scope `json:"names"`
	// Device makes each enrolment prove that it holds the private key.
	Device    bool `json:"device,omitempty"`
	SingleUse bool `json:"single_use,omitempty"`

	Created time.Time `json:"created"`
	Expires time.Time `json:"expires,omitzero"`
	Revoked time.Time `json:"revoked,omitzero"`
	Spent   time.Time `json:"spent,omitzero"`
	// SpentOn is a digest of the enrolment that spent it.
	SpentOn []byte `json:"spent_on,omitempty"`
}

// Token gives the token of a name, or nil.
func (tx *Tx) Token(name string) (*Token, error) {
	return first(tx, "SELECT data FROM tokens WHERE name = ?", scanJSON[*Token], name)
}

// Tokens gives every token, by name.
func (tx *Tx) Tokens() ([]Token, error) {
	return collect(tx, "SELECT data FROM tokens ORDER BY name", scanJSON[Token])
}

// PutToken stores a token.
func (tx *Tx) PutToken(token Token) error {
	data, err := json.Marshal(token)
	if err != nil {
		return err
	}
	return tx.exec("INSERT INTO tokens (name, data) VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET data = excluded.data", token.Name, data)
}
