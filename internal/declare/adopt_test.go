package declare_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

const fileHead = "$TTL 86400\n@ SOA ns.test. admin 1 60 60 600 60\n@ NS ns.test.\n"

func adopting(keys string) string {
	return "zones: {example.com: {file: zone}}\ndomains: {example.com: {dkim: {keys: {" + keys + "}}}}"
}

func seed(n int) string { return base64.StdEncoding.EncodeToString(statetest.Key(n)) }

func valuesAt(s *statetest.Site, label string) (values []string) {
	for _, record := range s.Served("example.com") {
		if record.Name.Bare() == label+"._domainkey.example.com" && zone.TypeName(record.Type) == "TXT" {
			values = append(values, zone.JoinTXT(record.Data))
		}
	}
	return values
}

func TestAnAdoptedKeyTakesOverItsRecordAndRotatesOut(t *testing.T) {
	s := statetest.New(t)
	short, err := rsa.GenerateKey(rand.Reader, 1024)
	s.Check(err)
	public := base64.StdEncoding.EncodeToString(x509.MarshalPKCS1PublicKey(&short.PublicKey))
	s.Write("zone", fileHead+"old.2019._domainkey TXT \"t=y; p="+public+"\"\n")
	s.Write("key", string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(short)})))
	config := adopting("mail: {private_key: key, label: old.2019, rotate: 10d, deliver: {dir: mail}}")
	planned, err := s.Store(config)
	s.Check(err)
	statetest.Want(t, planned.Warnings, "1024 bits", `has the tags "t=y"`, "leaves out the file's record")
	s.Check(os.Remove(s.Path("key")))
	s.Apply(config)
	held, err := keyfolder.Read(s.Path("mail"))
	if s.Check(err); s.States("mail") != "active" || held.Label != "old.2019" || len(valuesAt(s, "old.2019")) != 1 || valuesAt(s, "old.2019")[0] != held.Value {
		t.Fatalf("%s, with %q in DNS and %+v delivered", s.States("mail"), valuesAt(s, "old.2019"), held.Info)
	}
	for range 20 {
		s.Pass(23 * time.Hour)
		s.Apply(config)
	}
	held, err = keyfolder.Read(s.Path("mail"))
	if s.Check(err); s.States("mail") != "retired active" || len(valuesAt(s, "old.2019")) > 0 || keystore.Bits(records.PublicKey{Algorithm: held.Algorithm, Bytes: held.PublicKey}) != 2048 {
		t.Fatalf("%s, with %q still in DNS", s.States("mail"), valuesAt(s, "old.2019"))
	}
}

func TestARevocationCountsTheTTLThatAnAdoptedRecordHad(t *testing.T) {
	s := statetest.New(t)
	s.Write("zone", fileHead+"mail._domainkey TXT \""+statetest.DKIM(1)+"\"\n")
	s.Write("key", seed(1))
	s.Apply(adopting("mail: {private_key: key, ttl: 60}"))
	if result := s.Revoke("mail"); result.CachedUntil.Sub(statetest.Start) < 24*time.Hour {
		t.Fatal("caches are said to forget it by", result.CachedUntil)
	}
	_, err := s.Store(adopting("mail: {private_key: key}, again: {private_key: key}"))
	statetest.Want(t, err, "was revoked")
}

func TestAKeyThatIsNotTheOneInDNSIsLeftOut(t *testing.T) {
	for record, want := range map[string]string{
		"mail._domainkey TXT \"" + statetest.DKIM(2) + "\"":  "does not match",
		"other._domainkey TXT \"" + statetest.DKIM(1) + "\"": "is published at other._domainkey.example.com",
		"mail._domainkey TXT \"v=DKIM1; p=\"":                "revoked",
		"mail._domainkey CNAME elsewhere.test.":              "is a CNAME",
	} {
		s := statetest.New(t)
		s.Write("zone", fileHead+record+"\n")
		s.Write("key", seed(1))
		planned, err := s.Store(adopting("mail: {private_key: key}, fine: {algorithm: ed25519}"))
		s.Check(err)
		statetest.Want(t, planned.Refused, "keyzone.yaml:2:", want)
		if s.Run(); s.States("fine") != "active" || len(s.Trail("mail._domainkey.example.com")) > 0 {
			t.Fatalf("%s: the other identity is %s", record, s.States("fine"))
		}
	}
}

func TestABadKeyFileChangesNothing(t *testing.T) {
	for content, want := range map[string]string{
		"":      "no whole private key",
		seed(1): "belongs to a._domainkey",
		"-----BEGIN ENCRYPTED PRIVATE KEY-----\nAAAA\n-----END ENCRYPTED PRIVATE KEY-----\n": "encrypted",
		statetest.DKIM(1): "only a public key",
	} {
		s := statetest.New(t)
		s.Write("zone", fileHead)
		s.Write("key", content)
		_, err := s.Store(adopting("a: {private_key: key}, b: {private_key: key}"))
		if statetest.Want(t, err, want); len(s.Served("example.com")) > 0 || content != "" && strings.Contains(err.Error(), content) {
			t.Fatal(err)
		}
	}
}

func TestTheHolderOfADeclaredKeyCanHandItOver(t *testing.T) {
	s := statetest.New(t)
	s.Write("zone", fileHead)
	s.Write("key", seed(1))
	s.Apply(adopting("mail: {public_key: " + statetest.Public(1) + "}"))
	s.Apply(adopting("mail: {private_key: key, deliver: {dir: mail}}"))
	if held, err := keyfolder.Read(s.Path("mail")); err != nil || held.Value != statetest.DKIM(1) || s.States("mail") != "active" {
		t.Fatalf("%s: %v", s.States("mail"), err)
	}
	s.Rotate("mail")
	if keys := s.Identity("mail").Keys; keys[1].Algorithm != records.Ed25519 || keys[1].Record == keys[0].Record {
		t.Fatalf("the next key is %+v", keys[1])
	}
}
