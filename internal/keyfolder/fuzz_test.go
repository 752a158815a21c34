package keyfolder

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/records"
)

// A folder gives a private key only if key.json describes it.
func FuzzFolder(f *testing.F) {
	for _, algorithm := range []records.Algorithm{records.Ed25519, records.ES256} {
		public, private, err := keystore.Generate(algorithm, 0, f.Context().Err)
		key := Key{Info: Info{Identity: "a._uasi.example.com", Algorithm: algorithm, PublicKey: public.Bytes}, Private: private}
		files, filesErr := key.files()
		if err := errors.Join(err, filesErr); err != nil {
			f.Fatal(err)
		}
		f.Add(files[InfoFile], files[keyFile])
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, info, private []byte) {
		for name, content := range map[string][]byte{InfoFile: info, keyFile: private} {
			path := filepath.Join(dir, name)
			must(t, errors.Join(removeIfThere(path), os.WriteFile(path, content, 0o600))) // overwriting would wait for the disk
		}
		key, err := readOnce(dir)
		if err != nil || key.PKCS11 != nil || key.Algorithm == records.KDFHMACSHA256 {
			return
		}
		signer, err := keystore.ParseSigner(key.Private)
		must(t, err)
		if public, err := records.FromCryptoInUse(signer.Public()); err != nil || !bytes.Equal(public.Bytes, key.PublicKey) {
			t.Errorf("%s is taken with another key: %v", info, err)
		}
	})
}
