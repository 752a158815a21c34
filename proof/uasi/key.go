package uasi

import (
	"context"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"slices"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// findKey follows UASI -01 §7.4.
func (c *verification) findKey(ctx context.Context) bool {
	name := c.Verdict.Record
	answer, err := c.Records(ctx, name, version)
	// The receiver's own overload is no reason to believe a weaker source.
	unavailable := answer.NXDomain || err != nil && !errors.Is(err, proof.ErrBusy)
	if unavailable && c.options.Fallback != nil && !c.sig.onlyDNS {
		if decided, ok := c.fetchKey(ctx, err); decided {
			return ok
		}
	}
	switch {
	case !c.KeyAnswer(answer, err):
		return false
	case len(answer.Values) == 0:
		return c.Fail("key", proof.None, proof.CauseNoKey, name+" holds no key: it is revoked, retired or was never published")
	case len(answer.Values) > 1:
		return c.Fail("key", proof.PermError, proof.CauseRecordInvalid, name+" holds more than one key")
	}
	if c.key, err = c.parseKey(answer.Values[0]); err != nil {
		return c.Fail("key", proof.PermError, proof.CauseRecordInvalid, name+" is malformed: "+err.Error())
	}
	return c.checkKey(name, string(answer.Security))
}

// fetchKey asks the domain's web server. Where that decides nothing, what DNS said stands.
func (c *verification) fetchKey(ctx context.Context, dnsErr error) (decided, ok bool) {
	url := "https://" + c.sig.domain + records.UASIKeysPath + c.sig.selector
	var document proof.Document
	err := check.Spend(ctx)
	if err == nil {
		document, err = c.options.Fallback.Fetch(ctx, url)
	}
	mediaType, _, _ := mime.ParseMediaType(document.Header.Get("Content-Type"))
	var key records.UASI
	switch {
	case err != nil:
	case document.Status == http.StatusNotFound && dnsErr == nil:
		return true, c.Fail("key", proof.PermError, proof.CauseNoKey, "neither DNS nor "+url+" has the key: it is revoked, retired or was never published")
	case document.Status != http.StatusOK:
		err = fmt.Errorf("the status is %d", document.Status)
	case mediaType != "application/json":
		err = errors.New("the media type is not application/json")
	default:
		key, err = records.ParseUASIJSON(document.Body)
	}
	if err != nil {
		c.Note("fallback", false, url+": "+check.Quote(err.Error()))
		return false, false
	}
	if dnsErr != nil {
		c.Note("dns", false, dnsErr.Error())
	}
	// A validated denial says nothing for a key that came from elsewhere.
	c.key, c.keyURL, c.Verdict.Security, c.Verdict.Trust = key, url, proof.Insecure, proof.HTTPSVerified
	return true, c.checkKey(url, string(proof.HTTPSVerified))
}

func (c *verification) checkKey(place, trust string) bool {
	switch {
	case !c.NotRevoked(c.Verdict.Record, c.key.Key, Fail):
		return false
	case !c.key.Expires.IsZero() && c.Now.After(c.key.Expires):
		return c.Fail("key", Fail, proof.CauseKeyExpired, "the key expired at "+check.Moment(c.key.Expires))
	case c.key.Key.Algorithm != c.sig.algorithm:
		return c.Fail("key", proof.PermError, proof.CauseRecordMismatch, fmt.Sprintf("the key is %s, and the signature %s", c.key.Key.Algorithm, c.sig.algorithm))
	case len(c.key.Hashes) > 0 && !slices.Contains(c.key.Hashes, "sha256"):
		return c.Fail("key", proof.PermError, proof.CauseRecordMismatch, "the key's h does not allow sha256")
	}
	return c.OK("key", string(c.sig.algorithm), " at ", place, " (", trust, ")")
}
