package keyfolder

import (
	"bytes"
	"crypto"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"

	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/rkdf"
	"github.com/keyzone/keyzone/records"
)

// Read gives the key in dir. It reads again if a switch comes between the two files.
func Read(dir string) (key Key, err error) {
	const attempts = 5
	for range attempts {
		if key, err = readOnce(dir); err == nil {
			break
		}
	}
	return key, err
}

// ReadInfo gives the key.json in dir.
func ReadInfo(dir string) (info Info, _ error) {
	path := filepath.Join(dir, InfoFile)
	text, err := os.ReadFile(path)
	if err != nil {
		return info, err
	}
	if err := json.Unmarshal(text, &info); err != nil {
		return info, fmt.Errorf("%s: %w", path, err)
	}
	return info, nil
}

func readOnce(dir string) (Key, error) {
	infoPath, keyPath := filepath.Join(dir, InfoFile), filepath.Join(dir, keyFile)
	info, err := os.ReadFile(infoPath)
	if err != nil {
		return Key{}, err
	}
	var key Key
	if err := json.Unmarshal(info, &key.Info); err != nil {
		return Key{}, fmt.Errorf("%s: %w", infoPath, err)
	}
	if record, _ := records.ParseSAIP(key.Value); record.SecretTag != "" {
		if key.RKDF, err = rkdf.ReadFile(filepath.Join(dir, rkdf.File)); err != nil {
			return Key{}, err
		} else if rkdf.TagOf(key.RKDF.Master) != record.SecretTag {
			return Key{}, fmt.Errorf("the %s in %s is not the one that %s names", rkdf.File, dir, InfoFile)
		}
	}
	if key.PKCS11 != nil {
		return key, nil
	}
	text, err := os.ReadFile(keyPath)
	if err != nil {
		return Key{}, err
	}
	block, _ := pem.Decode(text)
	if block == nil {
		return Key{}, fmt.Errorf("%s is not PEM", keyPath)
	}
	key.Private = block.Bytes
	if again, err := os.ReadFile(infoPath); err != nil || !bytes.Equal(again, info) {
		return Key{}, fmt.Errorf("%s changed while it was read", infoPath)
	}
	if key.Algorithm != records.KDFHMACSHA256 {
		_, err = key.Signer()
	}
	return key, err
}

// Signer gives the private key, from the file or the token, once it is seen to match key.json.
func (k Key) Signer() (signer crypto.Signer, err error) {
	if k.PKCS11 != nil {
		signer, err = keystore.TokenSigner(k.PKCS11.Token, k.PKCS11.ID)
	} else {
		signer, err = keystore.ParseSigner(k.Private)
	}
	if err != nil {
		return nil, err
	}
	if public, err := records.FromCryptoInUse(signer.Public()); err != nil || !bytes.Equal(public.Bytes, k.PublicKey) {
		return nil, fmt.Errorf("the private key of %s is not the one that %s describes", k.Identity, InfoFile)
	}
	return signer, nil
}
