//go:build cgo

package e2e

import (
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/pkcs11"

	"github.com/keyzone/keyzone/internal/testenv"
)

const softHSM = "/usr/lib/softhsm/libsofthsm2.so"

const inToken = `pkcs11: {module: ` + softHSM + `, token: keyzone, pin: "${PIN}"}`

func (s *site) makeToken() {
	s.t.Helper()
	tool := testenv.Program(s.t, "softhsm2-util")
	if _, err := os.Stat(softHSM); err != nil {
		testenv.Missing(s.t, "needs "+softHSM+"; .ci/run installs it")
	}
	s.write("tokens/.keep", "")
	s.write("softhsm2.conf", "directories.tokendir = "+s.path("tokens")+"\n")
	s.env = append(s.env, "SOFTHSM2_CONF="+s.path("softhsm2.conf"), "PIN=1234")
	cmd := exec.Command(tool, "--init-token", "--free", "--label", "keyzone", "--pin", "1234", "--so-pin", "123456")
	cmd.Env = append(os.Environ(), s.env...)
	if output, err := cmd.CombinedOutput(); err != nil {
		s.t.Fatalf("%v: %s", err, output)
	}
}

// privateKeys counts the token's private keys that have the attributes, and fails if one could leave it.
func (s *site) privateKeys(attributes ...*pkcs11.Attribute) int {
	s.t.Helper()
	check := func(err error) {
		s.t.Helper()
		if err != nil {
			s.t.Fatal(err)
		}
	}
	s.t.Setenv("SOFTHSM2_CONF", s.path("softhsm2.conf"))
	module := pkcs11.New(softHSM)
	check(module.Initialize())
	defer module.Destroy()
	defer func() { check(module.Finalize()) }()
	slots, err := module.GetSlotList(true)
	check(err)
	session, err := module.OpenSession(slots[0], pkcs11.CKF_SERIAL_SESSION)
	check(err)
	check(module.Login(session, pkcs11.CKU_USER, "1234"))
	check(module.FindObjectsInit(session, append(attributes, pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PRIVATE_KEY))))
	keys, _, err := module.FindObjects(session, 100)
	check(err)
	for _, key := range keys {
		never, err := module.GetAttributeValue(session, key, []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_NEVER_EXTRACTABLE, nil)})
		if check(err); never[0].Value[0] != 1 {
			s.t.Fatal("a private key can be extracted")
		}
	}
	return len(keys)
}

func TestIdentityKeysInAToken(t *testing.T) {
	testenv.OnlyLong(t)
	s := newSite(t, quickSite+fmt.Sprintf(`
    saip: {agents: {a: {ttl: 1, drain: 1, deliver: {dir: a}, %[1]s}}}
    apertoid: {agents: {b: {url: "https://example.com/", ttl: 1, %[1]s}}}
    uasi: {keys: {c: {algorithm: es256, %[1]s}, d: {algorithm: rs256, %[1]s}}}`, inToken))
	s.makeToken()
	wrong := *s
	wrong.env = append(wrong.env[:len(s.env):len(s.env)], "PIN=0000")
	mustContain(t, wrong.exits(2, "apply"), "CKR_PIN_INCORRECT")
	s.must("apply")
	if _, err := os.Stat(s.path("a/key.pem")); err == nil || s.privateKeys() != 4 {
		t.Fatalf("the token holds %d keys; key.pem: %v", s.privateKeys(), err)
	}
	mustContain(t, s.read("a/key.json"), `"pkcs11"`, `"pin_env": "PIN"`)

	// With the token out of reach, a rotation fails and says why, and a revocation still works.
	mustContain(t, wrong.exits(1, "rotate", "a"), "could not make a new key")
	mustContain(t, wrong.exits(0, "revoke", "d"), "revoked d._uasi.example.com")
	s.must("rotate", "b")
	s.awaitStates("a", "retired active", true)
	s.awaitStates("b", "retired active", true)
	mustContain(t, s.must("zone", "export", "example.com"), "prev=sig:")
	if s.must("revoke", "c"); s.privateKeys() != 2 { // d has been destroyed since
		t.Fatalf("the token holds %d keys", s.privateKeys())
	}
}

func TestZoneKeysInAToken(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	for _, algorithm := range []string{"ecdsap256sha256", "ed25519", "ecdsap384sha384", "rsasha256"} {
		t.Run(algorithm, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, strings.Replace(smallSite, "[ns1.example.net]", "[ns1.example.net], dnssec: {algorithm: "+algorithm+", "+inToken+"}", 1))
			s.makeToken()
			s.serve()
			s.must("revoke", "one")
			s.judgeExport("example.com")

			// A key that cannot sign stops the change, and the last good version stays served.
			before := s.must("zone", "export", "example.com")
			s.must("status", "--check")
			s.env = append(s.env, "PIN=0000")
			mustContain(t, s.exits(1, "status", "--check"), "not even a revocation would go out")
			mustContain(t, s.exits(1, "revoke", "two"), "cannot sign", "keeps its last good version", "NOT revoked")
			if s.must("zone", "export", "example.com") != before || s.txt("two._saip.example.com") == "" {
				t.Fatal("the zone has changed")
			}
		})
	}
}

func TestTokensWithQuirks(t *testing.T) {
	testenv.OnlyLong(t)
	module := filepath.Join(t.TempDir(), "strict.so")
	if output, err := exec.Command(testenv.Program(t, "gcc"), "-shared", "-fPIC", `-DINNER="`+softHSM+`"`, "-o", module, "testdata/strict_token.c").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	start := func(quirks, algorithm string) *site {
		token := strings.Replace(inToken, softHSM, module, 1)
		s := newSite(t, fmt.Sprintf(`zones: {example.com: {nameservers: [ns1.example.net], dnssec: {algorithm: ed25519, %s}}}
domains: {example.com: {uasi: {keys: {a: {algorithm: %s, deliver: {dir: a}, %[1]s}}}}}`, token, algorithm))
		s.makeToken()
		s.env = append(s.env, "QUIRKS="+quirks)
		return s
	}
	for _, quirks := range []string{"curve fixed", "public"} {
		s := start(quirks, "ed25519")
		s.must("apply")
		s.must("proof", "sign", "a", "--method", "GET", "--url", "https://example.net/")
		delivered := decode[struct{ PKCS11 struct{ ID string } }](t, s.read("a/key.json")).PKCS11.ID
		id, _ := hex.DecodeString(delivered)
		if s.privateKeys(pkcs11.NewAttribute(pkcs11.CKA_ID, id)) != 1 {
			t.Errorf("with %q, another program would find no key by the ID %s", quirks, delivered)
		}
		before := s.privateKeys()
		if s.must("revoke", "a"); before != 3 || s.privateKeys() != 2 {
			t.Errorf("with %q, the token held %d keys, and then %d", quirks, before, s.privateKeys())
		}
		s.judgeExport("example.com")
	}
	s := start("unreadable", "ed25519")
	if mustContain(t, s.exits(1, "apply"), "C_GetAttributeValue fails with a code of the vendor's own (0x80000123)"); s.privateKeys() != 0 {
		t.Errorf("a failure has left %d keys", s.privateKeys())
	}
	mustContain(t, start("curve", "es256").exits(1, "apply"), "C_GenerateKeyPair fails with CKR_CURVE_NOT_SUPPORTED") // SoftHSM takes that curve by no name
}
