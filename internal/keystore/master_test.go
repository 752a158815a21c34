package keystore

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/records"
)

func newMaster(t *testing.T) (*Master, string) {
	t.Setenv(MasterEnv, "")
	folder := t.TempDir()
	master, err := LoadMaster("", folder, "")
	if err != nil {
		t.Fatal(err)
	}
	return master, folder
}

func TestASealOpensOnlyWholeUnderItsNameAndKey(t *testing.T) {
	master, _ := newMaster(t)
	other, _ := newMaster(t)
	sealed := master.Seal("a", []byte("secret"))
	if opened, err := master.Open("a", sealed); err != nil || string(opened) != "secret" {
		t.Fatal(opened, err)
	}
	for what, open := range map[string]func() ([]byte, error){
		"under another name": func() ([]byte, error) { return master.Open("b", sealed) },
		"with another key":   func() ([]byte, error) { return other.Open("a", sealed) },
		"cut short":          func() ([]byte, error) { return master.Open("a", sealed[:len(sealed)-1]) },
		"empty":              func() ([]byte, error) { return master.Open("a", nil) },
	} {
		if _, err := open(); err == nil {
			t.Errorf("it opens %s", what)
		}
	}
}

func TestAMasterKeyIsMadeOnlyForAStateThatHasNone(t *testing.T) {
	master, folder := newMaster(t)
	if again, err := LoadMaster("", folder, master.ID); err != nil || again.ID != master.ID {
		t.Fatal(err)
	}
	empty := t.TempDir()
	for _, load := range [][2]string{{"", master.ID}, {filepath.Join(empty, "named.key"), ""}} {
		_, err := LoadMaster(load[0], empty, load[1])
		if made, _ := os.ReadDir(empty); err == nil || len(made) > 0 {
			t.Errorf("%q: %v, and the folder holds %v", load, err, made)
		}
	}
	for text, want := range map[string]string{"short": "fewer than", strings.Repeat("x", 40): "is not the one"} {
		t.Setenv(MasterEnv, text)
		if _, err := LoadMaster("", folder, master.ID); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), text) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestAGeneratedKeysHalvesBelongTogether(t *testing.T) {
	for _, algorithm := range []records.Algorithm{records.Ed25519, records.ES256, records.RS256} {
		public, private, err := Generate(algorithm, 0, t.Context().Err)
		if err != nil {
			t.Fatal(err)
		}
		signer, err := ParseSigner(private)
		if err != nil {
			t.Fatal(err)
		}
		if derived, err := records.FromCrypto(signer.Public()); err != nil || !derived.Equal(public) || public.Algorithm != algorithm {
			t.Errorf("%s: %v", algorithm, err)
		}
	}
}
