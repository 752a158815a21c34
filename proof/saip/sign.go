package saip

import (
	"cmp"
	"crypto"
	"crypto/ed25519"
	"errors"
	"fmt"
	"time"

	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// Signer signs as one agent, or as its vendor.
type Signer struct {
	// ID is vendor.type.instance. The instance is the label of the agent's record.
	ID string
	// Key is the Ed25519 key in the agent's record, or with VendorKey that in the vendor's.
	Key       crypto.Signer
	VendorKey bool
	// Record is the TXT value that publishes Key. It is needed if it has a mac or a letter of intent.
	Record string
}

// Sign gives the header's value. The zero time means now.
func (s Signer) Sign(request Request, at time.Time) (string, error) {
	h, err := s.describe(algEd25519, request, at)
	if err != nil {
		return "", err
	}
	if s.VendorKey {
		h.signature, err = check.SignEd25519(s.Key, h.canonical(request))
	} else {
		err = s.signNative(h, request)
	}
	if err != nil {
		return "", err
	}
	return h.String(), nil
}

func (s Signer) signNative(h *header, request Request) error {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	defer clear(private)
	h.rollingKey, h.signature = public, ed25519.Sign(private, h.canonical(request))
	h.certificate, err = check.SignEd25519(s.Key, h.certified(request))
	return err
}

// SignRolling signs with hmac-sha256. It needs Key only if the record has a mac.
// Telemetry is empty, or the metadata to commit to in tm; it is not sent.
func (s Signer) SignRolling(key RollingKey, request Request, telemetry string, at time.Time) (string, error) {
	if len(key.Master) < minMaster {
		return "", fmt.Errorf("the master secret has %d bytes, and needs %d or more", len(key.Master), minMaster)
	}
	h, err := s.describe(algHMAC, request, at)
	if err != nil {
		return "", err
	}
	h.signature = key.mac(h.id, h.canonical(request))
	if telemetry != "" {
		h.telemetry = key.mac(h.id, []byte(telemetry))
	}
	return h.String(), nil
}

// describe gives the header with all but its signature.
func (s Signer) describe(alg string, request Request, at time.Time) (*header, error) {
	if err := cmp.Or(checkID(s.ID), request.check()); err != nil {
		return nil, err
	}
	if _, _, instance := splitID(s.ID); instance == "" && !s.VendorKey {
		return nil, errors.New("an agent's id must end in its instance, as in vendor.type.instance")
	}
	h := &header{id: s.ID, alg: alg, timestamp: check.Unix(at), nonce: check.Nonce(16)}
	if s.Record == "" {
		return h, nil
	}
	record, err := records.ParseSAIP(s.Record)
	if err != nil {
		return nil, fmt.Errorf("the signer's record is malformed: %w", err)
	}
	if h.aloiHash, h.mac = records.ALOIHash(s.Record), record.MAC; h.mac != nil {
		h.macProof, err = check.SignEd25519(s.Key, h.attested())
	}
	return h, err
}
