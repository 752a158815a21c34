package lint_test

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"net/http"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/selectors"
)

func soundDirectory() lint.Directory {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	d := directory.Directory{Directory: config.Directory{Origin: "https://example.com", MaxAge: 3600}}
	d.Update([]directory.Member{{
		Key: selectors.Key{State: selectors.Active, Public: key.Public().(ed25519.PublicKey)}, Signer: func() (crypto.Signer, error) { return key, nil },
	}}, newYear.At.Add(-24*time.Hour))
	header := http.Header{}
	for _, field := range d.Header() {
		header.Set(field[0], field[1])
	}
	return lint.Directory{File: "directory", Body: d.Served.Body(), Header: header, Status: http.StatusOK, Authority: "example.com"}
}

func bodyOnly(old, replacement string) func(*lint.Directory) {
	return func(d *lint.Directory) {
		d.Body, d.Header = bytes.Replace(d.Body, []byte(old), []byte(replacement), 1), nil
	}
}

var directoryCases = []struct {
	name, want string
	spoil      func(*lint.Directory)
}{
	{"sound", "", func(*lint.Directory) {}},
	{"a redirect", "directory-response", func(d *lint.Directory) { d.Status = http.StatusMovedPermanently }},
	{"a charset", "directory-response", func(d *lint.Directory) { d.Header["Content-Type"][0] += "; charset=utf-8" }},
	{"unsigned", "directory-signature", func(d *lint.Directory) { d.Header.Del("Signature-Input") }},
	{"another host's", "directory-signature", func(d *lint.Directory) { d.Authority = "example.net" }},
	{"a changed body", "directory-signature", func(d *lint.Directory) { d.Body = append(d.Body, '\n') }},
	{"no max-age", "directory-caching", func(d *lint.Directory) { d.Header.Del("Cache-Control") }},
	{"cached beyond its signature", "directory-caching directory-signature", func(d *lint.Directory) { d.Header.Set("Cache-Control", "max-age=31536000") }},
	{"no host", "directory-unchecked", func(d *lint.Directory) { d.Authority = "" }},
	{"an alg", "directory-key directory-unchecked", bodyOnly(`"kty"`, `"alg":"EdDSA","kty"`)},
	{"another kid", "directory-key directory-unchecked", bodyOnly(`"kid":"`, `"kid":"x`)},
	{"padding", "directory-key directory-unchecked", bodyOnly(`"}]`, `="}]`)},
	{"no JSON", "directory-key directory-unchecked", bodyOnly(`{`, `<`)},
	{"expired", "directory-unchecked expired", bodyOnly(`"kty"`, `"exp":1,"kty"`)},
	{"a private half", "directory-unchecked private-key", bodyOnly(`"kty"`, `"d":"AAAA","kty"`)},
	{"no key", "directory-empty directory-unchecked", bodyOnly(`"keys"`, `"keys":[],"other"`)},
	{"the test key", "directory-unchecked weak-key", bodyOnly(`[`, `[{"kty":"OKP","crv":"Ed25519","x":"JrQLj5P_89iXES9-vFgrIy29clF9CC_oPPsw3c5D0bs"},`)},
}

func TestDirectories(t *testing.T) {
	for _, c := range directoryCases {
		d := soundDirectory()
		c.spoil(&d)
		if findings := lint.CheckDirectory(newYear, d); rulesOf(findings) != c.want {
			t.Errorf("%s: want %q, got %v", c.name, c.want, findings)
		}
	}
	if findings := lint.CheckDirectory(lint.Options{At: newYear.At.AddDate(0, 2, 0)}, soundDirectory()); rulesOf(findings) != "directory-signature" {
		t.Errorf("two months on: %v", findings)
	}
}
