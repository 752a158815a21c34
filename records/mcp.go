package records

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"encoding/base64"
	"strings"
)

// MCP is a key with which a publisher logs in to the MCP registry. It stands in a TXT record
// at the domain itself, beside other people's values.
type MCP struct {
	Key PublicKey // Ed25519 or ES384
}

const mcpForm = "v=MCPv1; k=ed25519; p=<base64>"

var mcpFormat = format{protocol: ProtocolMCP, version: "MCPv1", versionFirst: true, known: []string{"v", "k", "p"}, required: []string{"k", "p"}}

// ClaimsMCP reports whether a TXT value is meant for the MCP registry, however malformed.
func ClaimsMCP(text string) bool {
	tags := ";" + strings.ToLower(dropSpace(text))
	// The registry finds the whole version anywhere in the text.
	return strings.Contains(tags, ";v=mcp") || strings.Contains(tags, "v=mcpv1")
}

// ParseMCP reads a record as strictly as the registry does, which takes the tags in one order only.
func ParseMCP(text string) (MCP, error) {
	var record MCP
	var algorithm, key, order string
	r := tagReader{format: &mcpFormat}
	for name, value := range r.tags(text) {
		if order += name; name == "k" {
			algorithm = value
		} else {
			key = value
		}
	}
	want := Algorithm(algorithm)
	switch {
	case key == "" || algorithm == "" && len(r.problems) > 0:
	case want != Ed25519 && want != ES384:
		r.problems.add(CauseKeyAlgorithm, "k", "k is "+show(algorithm)+"; write ed25519 or ecdsap384")
	default:
		record.Key = r.key("p", key, want, &keyEncoding{base64: base64.StdEncoding, compressed: true,
			description: "padded standard base64 of the 32 bytes of an Ed25519 key, or of the 49 of a compressed P-384 point"})
	}
	// The registry matches the whole with one pattern, which allows space only after a semicolon.
	if bare := strings.NewReplacer(";\t", ";", "; ", ";").Replace(strings.Join(strings.Fields(text), " ")); len(r.problems) == 0 &&
		(order != "kp" || !strings.HasPrefix(bare, "v=MCPv1;k="+algorithm+";p="+key) || key == "") {
		r.problems.add(CauseSyntax, "", "the registry reads the record only in the form "+mcpForm)
	}
	return record, r.problems.err()
}

// Render validates the record and gives its TXT value.
func (m MCP) Render() (string, error) {
	raw := m.Key.Bytes
	if err := m.Key.Validate(); err != nil {
		return "", err
	}
	switch public, _ := m.Key.Crypto(); public := public.(type) {
	case ed25519.PublicKey:
	case *ecdsa.PublicKey:
		if m.Key.Algorithm != ES384 {
			return "", Problems{wrongAlgorithm(m.Key.Algorithm, ES384).at("p")}
		}
		point, _ := public.Bytes() // it has been validated
		raw = append([]byte{2 | point[len(point)-1]&1}, point[1:compressedP384]...)
	default:
		return "", Problems{wrongAlgorithm(m.Key.Algorithm, Ed25519).at("p")}
	}
	return "v=MCPv1; k=" + string(m.Key.Algorithm) + "; p=" + base64.StdEncoding.EncodeToString(raw), nil
}

// compressedP384 is the length of a compressed point: a byte for the sign of y, and x (SEC 1 §2.3.3).
const compressedP384 = 49

// parseP384 reads a point, compressed or not. It gives nil for anything else.
func parseP384(raw []byte) *ecdsa.PublicKey {
	if x, y := elliptic.UnmarshalCompressed(elliptic.P384(), raw); x != nil {
		const size = compressedP384 - 1
		raw = append(append([]byte{4}, x.FillBytes(make([]byte, size))...), y.FillBytes(make([]byte, size))...)
	}
	public, _ := ecdsa.ParseUncompressedPublicKey(elliptic.P384(), raw)
	return public
}
