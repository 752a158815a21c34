package lint

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/internal/fetch"
	"github.com/keyzone/keyzone/internal/httpsig"
	"github.com/keyzone/keyzone/records"
)

// Directory is a Web Bot Auth directory to check.
type Directory struct {
	// File is its path or its URL.
	File string
	Body []byte
	// Header is nil if only the body is at hand. A Status of 0 is not known.
	Header http.Header
	Status int
	// Authority is the host that it is served under. Without it, signatures are not verified.
	Authority string
}

// CheckDirectory names what the large verifiers would reject.
func CheckDirectory(options Options, d Directory) []Finding {
	c := &directoryCheck{Directory: d, now: options.now()}
	if d.Status != 0 && d.Status != http.StatusOK {
		c.add(ruleDirectoryResponse, "the status is %d; verifiers take only 200, follow no redirect, and otherwise keep the keys that they have", d.Status)
		return finish(c.findings, options, nil)
	}
	keys, err := records.ParseDirectory(d.Body)
	if err != nil {
		c.add(ruleDirectoryKey, "%v", err)
	} else if len(keys) == 0 {
		c.add(ruleDirectoryEmpty, "the directory has no key, which Cloudflare calls an error; unless the last one was just revoked, add one")
	}
	switch {
	case d.Header == nil:
		c.add(ruleDirectoryUnchecked, "only the body was checked; give its URL, or put its headers in a file beside it that ends in .headers")
	case d.Authority == "":
		c.add(ruleDirectoryUnchecked, "the signatures were not verified; name the host with --origin")
		fallthrough
	default:
		c.checkResponse()
	}
	seen := map[string]bool{}
	for i, key := range keys {
		name, thumbprint := fmt.Sprint("key ", i+1), key.Key.Thumbprint()
		if c.checkKey(name, key) && seen[thumbprint] {
			c.add(ruleKeyReuse, "%s is listed before; remove it", name)
		} else if thumbprint != "" && d.Header != nil {
			c.checkSignature(name, key.Key)
		}
		seen[thumbprint] = true
	}
	return finish(c.findings, options, nil)
}

type directoryCheck struct {
	Directory
	now      time.Time
	findings []Finding
}

func (c *directoryCheck) add(rule *Rule, format string, args ...any) {
	c.findings = append(c.findings, rule.finding(c.File, 0, "", fmt.Sprintf(format, args...)))
}

// maxAge is negative if the response states none.
func (c *directoryCheck) maxAge() time.Duration {
	cached := func(otherwise time.Duration) time.Duration {
		return fetch.Response{Header: http.Header{"Cache-Control": c.Header.Values("Cache-Control")}}.Lifetime(otherwise)
	}
	if cached(0) != cached(time.Hour) {
		return -1
	}
	return cached(0)
}

func (c *directoryCheck) checkResponse() {
	const longestCached = 24 * time.Hour
	if got := c.Header.Get("Content-Type"); got != records.DirectoryType {
		c.add(ruleDirectoryResponse, "the media type is %.80q; it must be %s, with no charset", got, records.DirectoryType)
	}
	if err := httpsig.CheckDigest(c.Header, c.Body); err != nil {
		c.add(ruleDirectorySignature, "%v, so no signature counts; send the digest of the very bytes that are served", err)
	}
	if age := c.maxAge(); age < 0 {
		c.add(ruleDirectoryCaching, "there is no max-age, so nothing bounds how long a verifier keeps a revoked key; send Cache-Control: max-age=3600")
	} else if age > longestCached {
		c.add(ruleDirectoryCaching, "max-age is %.0f, and a revoked key stays in caches that long; write 86400 or less", age.Seconds())
	}
}

func (c *directoryCheck) checkKey(name string, key records.JWK) bool {
	for _, problem := range key.Problems {
		c.add(cmp.Or(map[records.Cause]*Rule{records.CausePrivateKey: rulePrivateKey, records.CauseKeyWeak: ruleWeakKey}[problem.Cause], ruleDirectoryKey), "%s: %s", name, problem.Message)
		return false
	}
	thumbprint := key.Key.Thumbprint()
	if records.IsTestKey(thumbprint) {
		c.add(ruleWeakKey, "%s is a test key of RFC 9421, with which anyone can sign; make a new key", name)
	}
	if key.Key.Algorithm != records.Ed25519 {
		c.add(ruleDirectoryKey, "%s is an %s key, and Cloudflare takes only Ed25519", name, key.Key.Algorithm)
	}
	if key.Algorithm != "" {
		c.add(ruleDirectoryKey, "%s has an alg, on which verifiers disagree; remove it", name)
	}
	if key.ID != "" && key.ID != thumbprint {
		c.add(ruleDirectoryKey, "the kid of %s is not its thumbprint; write %s", name, thumbprint)
	}
	if !key.Expires.IsZero() && c.now.After(key.Expires) {
		c.add(ruleExpired, "%s expired at %s; remove it, or give it a later exp", name, stamp(key.Expires))
	} else if key.NotBefore.After(c.now) {
		c.add(ruleDiscouraged, "%s is not valid before %s; nbf counts seconds", name, stamp(key.NotBefore))
	}
	return true
}

func (c *directoryCheck) checkSignature(name string, key records.PublicKey) {
	until, err := directory.SignedUntil(c.Authority, c.Header, key, c.now)
	switch {
	case errors.Is(err, directory.ErrOtherAuthority) && c.Authority == "":
	case err != nil:
		c.add(ruleDirectorySignature, "Cloudflare ignores %s, since %v", name, err)
	case until.Sub(c.now) < c.maxAge():
		c.add(ruleDirectorySignature, "the signature of %s ends at %s, while caches may still hold it; let it outlive max-age", name, stamp(until))
	}
}
