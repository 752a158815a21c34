package revoke

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/records"
)

// shortestFingerprint is as many digits as `status` shows.
const shortestFingerprint = 8

// fingerprintsOf gives the starts, in hex, of the fingerprints that a user's text can stand for. There may be
// several, since 32 bytes can be a fingerprint, a public key or a private one. No error repeats the text, which may be secret.
func fingerprintsOf(text string) ([]string, error) {
	const maxKeyFile = 64 << 10
	path := text
	info, err := os.Stat(path)
	if err == nil && info.IsDir() {
		path = filepath.Join(path, keyfolder.InfoFile)
	}
	if err != nil {
		if starts := fingerprintsIn(text); len(starts) > 0 {
			return starts, nil
		}
		return nil, fault.Input(errors.New("--key is neither a file, a key nor a fingerprint"),
			fmt.Sprintf("a fingerprint has %d to 64 hex digits, as `keyzone status` and `keyzone log` show them", shortestFingerprint))
	}
	content, err := textfile.ReadFile(path, maxKeyFile)
	if err != nil {
		return nil, fault.Input(err, "")
	}
	if starts := fingerprintsIn(string(content)); len(starts) > 0 {
		return starts, nil
	}
	hint := "it takes a private key that is not encrypted, a public key, a TXT value or a delivered key.json"
	if bytes.Contains(content, []byte("SHARED SECRET")) {
		hint = "a shared secret is not in DNS: pass the key.json beside it, or revoke the identity by name"
	}
	return nil, fault.Input(fmt.Errorf("%s holds no key that keyzone can read", path), hint)
}

func fingerprintsIn(text string) (starts []string) {
	text = strings.TrimSpace(text)
	if digits := strings.ToLower(strings.ReplaceAll(text, ":", "")); len(digits) >= shortestFingerprint && len(digits) <= 2*sha256.Size && strings.Trim(digits, "0123456789abcdef") == "" {
		starts = append(starts, digits[:min(len(digits), sha256.Size)])
	}
	for _, key := range keysInText(text) {
		starts = append(starts, hex.EncodeToString([]byte(store.FingerprintOf(key))))
	}
	return starts
}

func keysInText(text string) (keys []records.PublicKey) {
	var delivered keyfolder.Info
	if json.Unmarshal([]byte(text), &delivered) == nil && len(delivered.PublicKey) > 0 {
		return []records.PublicKey{{Bytes: delivered.PublicKey}}
	}
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		if private, err := ssh.ParseRawPrivateKey(pem.EncodeToMemory(block)); err == nil {
			if signer, ok := private.(crypto.Signer); ok {
				keys = appendPublic(keys, signer)
			}
		}
	}
	if key, err := records.ParsePublicKey(text, ""); err == nil {
		keys = append(keys, key)
	}
	// Mail servers and the MCP registry keep an Ed25519 key as its bare seed, alone or before the public half.
	unpadded := strings.NewReplacer("-", "+", "_", "/", "=", "").Replace(text)
	for _, decoded := range []func() ([]byte, error){
		func() ([]byte, error) { return hex.DecodeString(text) },
		func() ([]byte, error) { return base64.RawStdEncoding.DecodeString(unpadded) },
	} {
		if raw, err := decoded(); err == nil && (len(raw) == ed25519.SeedSize || len(raw) == ed25519.PrivateKeySize) {
			keys = appendPublic(keys, ed25519.NewKeyFromSeed(raw[:ed25519.SeedSize]))
		}
	}
	if len(keys) == 0 && !strings.Contains(text, "-----BEGIN") {
		return records.KeysIn(text)
	}
	return keys
}

func appendPublic(keys []records.PublicKey, signer crypto.Signer) []records.PublicKey {
	if key, err := records.FromCrypto(signer.Public()); err == nil {
		return append(keys, key)
	}
	return keys
}
