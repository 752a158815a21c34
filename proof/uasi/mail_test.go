package uasi

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"os/exec"
	"strings"
	"testing"

	"github.com/emersion/go-msgauth/dkim"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/proof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
	"github.com/keyzone/keyzone/records"
)

const (
	letter   = "From: =?x-unknown?q?CEO?= <ceo@example.com>\r\nTo: board@example.org\r\nSubject: Q1 Results\r\n\r\nAll is well.\r\n"
	dkimName = "google-2026._domainkey.example.com"
)

var dkimRecord = Must(records.DKIM{Key: Public(Key(3))}.Render())

func withDKIM(domain, message string) string {
	var out bytes.Buffer
	if err := dkim.Sign(&out, strings.NewReader(message), &dkim.SignOptions{Domain: domain, Selector: "google-2026", Signer: Key(3)}); err != nil {
		panic(err)
	}
	return out.String()
}

func TestMailIsJudgedByDKIM(t *testing.T) {
	const strict = "v=UASI1; p=enforce; mt=any; da=strict"
	good, foreign := withDKIM("example.com", letter), withDKIM("other.example", letter)
	for name, c := range map[string]struct {
		mail, sender string
		dns          map[string]string
		result       proof.Result
		cause        proof.Cause
		domain       string
	}{
		"the draft's example":  {mail: good, result: proof.Pass},
		"saved with LF":        {mail: strings.ReplaceAll(good, "\r\n", "\n"), result: proof.Pass},
		"a record with no v":   {mail: good, dns: map[string]string{dkimName: strings.TrimPrefix(dkimRecord, "v=DKIM1; ")}, result: proof.Pass},
		"beside a service's":   {mail: withDKIM("other.example", good), result: proof.Pass},
		"beside a broken one":  {mail: "DKIM-Signature: x\r\n" + good, result: proof.Pass},
		"only a service's":     {mail: foreign, result: proof.Pass, domain: "other.example"},
		"not the sender's":     {mail: foreign, sender: "example.com", result: proof.None, cause: proof.CauseUnsigned},
		"unsigned":             {mail: letter, result: proof.None, cause: proof.CauseUnsigned},
		"another body":         {mail: good + "PS\r\n", result: Fail, cause: proof.CauseBodyHashMismatch},
		"another subject":      {mail: strings.Replace(good, "Q1", "Q2", 1), result: Fail, cause: proof.CauseSignatureInvalid},
		"expired":              {mail: strings.Replace(good, "v=1;", "v=1; x=1799999999;", 1), result: Fail, cause: proof.CauseExpired},
		"revoked":              {mail: good, dns: map[string]string{dkimName: "v=DKIM1; p="}, result: proof.PermError, cause: proof.CauseKeyRevoked},
		"DNS is down":          {mail: good, dns: map[string]string{dkimName: Down}, result: proof.TempError, cause: proof.CauseDNSFailure},
		"the default mt":       {mail: good, dns: map[string]string{policyName: "v=UASI1; p=enforce"}, result: proof.Pass, cause: proof.CauseTrustTooLow},
		"strict":               {mail: good, dns: map[string]string{policyName: strict}, result: Fail, cause: proof.CauseNotAligned},
		"strict for mail":      {mail: good, dns: map[string]string{"_uasi-policy._smtp.example.com": strict}, result: Fail, cause: proof.CauseNotAligned},
		"strict, and aligned":  {mail: good, dns: map[string]string{policyName: strict, "google-2026._uasi.example.com": keyRecord(Key(1))}, result: proof.Pass},
		"strict, but not mail": {mail: good, dns: map[string]string{policyName: strict + "; b=http"}, result: proof.Pass},
	} {
		w, v := setUp(Options{})
		w.Security = proof.Insecure
		w.Set(policyName, "v=UASI1; p=enforce; da=relaxed; mt=any; rua=mailto:uasi@example.com")
		w.Set(dkimName, dkimRecord)
		w.Set("google-2026._domainkey.other.example", dkimRecord)
		for name, value := range c.dns {
			w.Set(name, value)
		}
		got, proved := Must(v.VerifyMail(t.Context(), []byte(c.mail), c.sender)), c.cause == ""
		if got.Result != c.result || got.Cause != c.cause || got.Proved != proved || got.Action.Admits() != proved ||
			got.Domain != cmp.Or(c.domain, "example.com") || proved && got.Trust != proof.DNSUnsigned {
			t.Errorf("%s: %+v", name, got.Verdict)
		}
	}
}

func TestASecondAuthorIsRefused(t *testing.T) {
	w, v := setUp(Options{})
	w.Set(dkimName, dkimRecord)
	for _, first := range []string{"From: other@example.com\r\n", "from : other@example.com\r\n"} {
		if verdict, err := v.VerifyMail(t.Context(), []byte(first+withDKIM("example.com", letter)), ""); err == nil && verdict.Action != proof.Reject {
			t.Errorf("%q: %+v", first, verdict.Verdict)
		}
	}
}

func TestMailThatPythonSigned(t *testing.T) {
	python := testenv.Program(t, "/usr/bin/python3")
	if exec.Command(python, "-c", "import dkim, nacl").Run() != nil {
		testenv.Missing(t, "needs python3-dkim and python3-nacl; .ci/run installs them")
	}
	sign := exec.Command(python, "-c", `import sys, dkim
sys.stdout.buffer.write(dkim.sign(sys.stdin.buffer.read(), b"google-2026", b"example.com", sys.argv[1].encode(), signature_algorithm=b"ed25519-sha256"))`,
		base64.StdEncoding.EncodeToString(Key(3).Seed()))
	sign.Stdin = strings.NewReader(letter)
	w, v := setUp(Options{})
	w.Set(dkimName, dkimRecord)
	Want(t, Must(v.VerifyMail(t.Context(), append(Must(sign.Output()), letter...), "")).Verdict, proof.Pass, proof.Accept)
}
