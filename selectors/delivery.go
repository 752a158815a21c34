package selectors

import (
	"io/fs"
	"slices"
	"time"

	"github.com/keyzone/keyzone/records"
)

// Format is the form in which a signer reads its keys.
type Format string

// The formats that add a mail signer's tables to the folder. The zero value has none.
const (
	OpenDKIM Format = "opendkim"
	Rspamd   Format = "rspamd"
)

// Delivery says how a key reaches its signer.
type Delivery struct {
	Dir string   `json:"dir,omitempty"`
	Run []string `json:"run,omitempty"`

	Format Format `json:"format,omitempty"`
	// Domains lists the other domains that the tables sign for, since they delegate to the identity's labels.
	Domains []string `json:"domains,omitempty"`

	// Owner and Group are names or numbers. Mode is that of the files; 0 means 0600, or 0640 with a Group.
	Owner string      `json:"owner,omitempty"`
	Group string      `json:"group,omitempty"`
	Mode  fs.FileMode `json:"mode,omitempty"`
}

// Equal reports whether both deliver alike.
func (d Delivery) Equal(other Delivery) bool {
	return d.Dir == other.Dir && slices.Equal(d.Run, other.Run) && slices.Equal(d.Domains, other.Domains) && d.SameAccess(other)
}

// SameAccess reports whether both give a signer their files in one form, and under the same permissions.
func (d Delivery) SameAccess(other Delivery) bool {
	return d.Format == other.Format && d.Owner == other.Owner && d.Group == other.Group && d.Mode == other.Mode
}

// Receipt records a delivery.
type Receipt struct {
	Fingerprint string    `json:"fingerprint"`
	Expires     time.Time `json:"expires,omitzero"`
	To          Delivery  `json:"to,omitzero"`
	// Repeats stands for the record's tags that a signer repeats in its requests, and for its RKDF secret.
	Repeats string `json:"repeats,omitempty"`
	// Kept lists the other labels whose files stay beside the tables.
	Kept []string `json:"kept,omitempty"`
	// Unlisted is true once the key has left the tables, while its file stays.
	Unlisted bool `json:"unlisted,omitempty"`
}

// Destination says where the keys that keyzone holds go. Those from before a change to remote custody stay where they are.
func (id *Identity) Destination() Delivery {
	if id.Spec.Remote {
		return id.Delivered.To
	}
	return id.Spec.Deliver
}

// Receipt describes a delivery of key as the identity is now declared.
func (id *Identity) Receipt(key *Key) Receipt {
	receipt := Receipt{Fingerprint: key.PublicKey().Fingerprint(), Expires: key.Expires, To: id.Destination()}
	if tags := id.tagsOf(*key); tags.MAC != "" || tags.ALOI.Intent != "" {
		value, _ := id.Value(*key) // the delivery reports a record that does not render
		receipt.Repeats = tags.MAC + records.ALOIHash(value)
	}
	if id.Spec.Place() == InDirectory {
		receipt.Repeats = id.Spec.Tags.URL
	}
	if receipt.Repeats += key.SecretTag; receipt.To.Format != "" {
		receipt.Kept = id.LabelsInService(key.Label)
	}
	return receipt
}

// LabelsInService gives the labels, other than one, that a signer may still be signing under.
func (id *Identity) LabelsInService(except string) (labels []string) {
	for _, key := range id.Keys {
		if (key.State == Active || key.State == Draining) && key.Label != except && !slices.Contains(labels, key.Label) {
			labels = append(labels, key.Label)
		}
	}
	return labels
}

// SameKeyAndPlace reports whether two deliveries differ in no more than the record's tags.
func (r Receipt) SameKeyAndPlace(other Receipt) bool {
	return r.Fingerprint == other.Fingerprint && r.To.Equal(other.To) && slices.Equal(r.Kept, other.Kept) && r.Unlisted == other.Unlisted
}
