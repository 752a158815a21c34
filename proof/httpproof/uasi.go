package httpproof

import (
	"cmp"
	"fmt"
	"maps"
	"mime"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/proof/uasi"
	"github.com/keyzone/keyzone/records"
)

// UASISigner gives the key's signer for any UASI binding, such as MQTT. Take a new
// one from a Folder for each message, and it follows every rotation.
func (k Key) UASISigner() (uasi.Signer, error) {
	owner, err := k.owner()
	if err == nil && owner.Protocol != records.ProtocolUASI {
		err = fmt.Errorf("%s is a %s key, and not a UASI one", k.Record, owner.Protocol.Title())
	}
	if err != nil {
		return uasi.Signer{}, err
	}
	return k.uasiSigner(owner)
}

func (k Key) uasiSigner(owner records.Owner) (uasi.Signer, error) {
	signer := uasi.Signer{Domain: owner.Domain.Bare(), Selector: owner.Label, Key: k.Signer, Secret: k.Secret}
	if len(k.Secret) > 0 {
		record, err := records.ParseUASI(k.Value)
		if err != nil {
			return uasi.Signer{}, fmt.Errorf("the record's value, which holds the salt, is malformed: %w", err)
		}
		signer.Salt = record.Key.Bytes
	}
	return signer, nil
}

func (k Key) signUASI(owner records.Owner, r *http.Request, body []byte, options SignOptions) (signed http.Header, err error) {
	format := cmp.Or(options.Format, FormatField)
	if !slices.Contains([]Format{FormatField, FormatRFC9421, FormatBoth}, format) {
		return nil, fmt.Errorf("the format is %q, and must be %s, %s or %s", format, FormatField, FormatRFC9421, FormatBoth)
	}
	signer, err := k.uasiSigner(owner)
	if signer.Fields = options.Fields; err != nil {
		return nil, err
	}
	signed = http.Header{}
	named := slices.ContainsFunc(options.Fields, func(name string) bool { return strings.EqualFold(name, "Content-Type") })
	if given := r.Header.Values("Content-Type"); len(given) > 0 && (named || format != FormatField && len(body) > 0) {
		normal, err := normalMediaType(strings.Join(given, ", "))
		if err != nil {
			return nil, err
		}
		if normal != given[0] {
			signed.Set("Content-Type", normal)
		}
	}
	// asSent describes the request with the headers that it has gained so far.
	asSent := func() uasi.Message {
		sent := *r
		sent.Header = http.Header{}
		maps.Copy(sent.Header, r.Header)
		Apply(sent.Header, signed)
		return uasi.HTTP(&sent, body)
	}
	if format != FormatField {
		added, err := signer.SignRFC9421(asSent(), time.Now())
		if err != nil {
			return nil, err
		}
		maps.Copy(signed, added)
	}
	if format != FormatRFC9421 {
		field, err := signer.Sign(asSent(), time.Now())
		if err != nil {
			return nil, err
		}
		signed.Set(uasi.Header, field)
	}
	return signed, nil
}

// normalMediaType has the type and the parameters' names in lower case, and the parameters in order (UASI §8.2.2).
func normalMediaType(value string) (string, error) {
	if value == "" {
		return "", nil
	}
	mediaType, parameters, err := mime.ParseMediaType(value)
	if err != nil {
		return "", fmt.Errorf("the Content-Type %s is not one media type, so it has no normal form to sign: %w", check.Quote(value), err)
	}
	return mime.FormatMediaType(mediaType, parameters), nil
}
