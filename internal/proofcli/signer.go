package proofcli

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"

	"github.com/spf13/pflag"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/records"
)

// signerFlags say what to sign with, and as whom, for every command that signs.
type signerFlags struct{ dir, as, id, format string }

func (f *signerFlags) register(set *pflag.FlagSet) {
	set.StringVar(&f.dir, "key", "", "sign with the key in this delivery `FOLDER`")
	set.StringVar(&f.as, "as", "", "sign as this `RECORD`, which delegates to the key; a domain stands for the key's own label there")
	set.StringVar(&f.id, "id", "", "the SAIP `ID`, in place of the default")
	set.StringVar(&f.format, "format", "", "the `FORM` of a UASI signature: uasi-signature (the default), rfc9421 or both; for Web Bot Auth, string (the default) or dictionary")
}

func (f signerFlags) signOptions() httpproof.SignOptions {
	return httpproof.SignOptions{ID: f.id, Format: httpproof.Format(f.format), As: f.as}
}

func readFolder(dir string) (*keyfolder.Key, error) {
	key, err := keyfolder.Read(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.WithHint(fmt.Errorf("%s holds no key", dir), "--key takes the folder that has key.json; a revocation empties it")
	}
	return &key, err
}

func signWith(delivered *keyfolder.Key, request *http.Request, body []byte, options httpproof.SignOptions) (signed http.Header, err error) {
	if options.ID != "" && delivered.Protocol != records.ProtocolSAIP {
		return nil, fault.Inputf("--id is for SAIP, and %s is %s", delivered.Identity, delivered.Protocol.Title())
	}
	key := httpproof.Key{Record: delivered.SignsAs(), Value: delivered.Value, Agent: delivered.Agent}
	if delivered.Algorithm == records.KDFHMACSHA256 {
		key.Secret = delivered.Private
	} else if key.Signer, err = delivered.Signer(); err != nil {
		return nil, err
	}
	if signed, err = key.Sign(request, body, options); err != nil {
		return nil, fault.Input(err, "")
	}
	return signed, nil
}
