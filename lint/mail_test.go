package lint_test

import (
	"strings"
	"testing"

	"github.com/keyzone/keyzone/lint"
)

func TestADKIMKeySatisfiesAPolicyForMail(t *testing.T) {
	const key = " TXT \"v=DKIM1; k=ed25519; p=ypOsFwUYcHHWe4PH/w7+gQjo7EUwV113JoeTM9vavnw=\"\n"
	policy := func(name, tags string) string { return name + ` TXT "v=UASI1; p=enforce; mt=any` + tags + "\"\n" }
	plain := policy("_uasi-policy", "")
	for text, satisfied := range map[string]bool{
		policy("_uasi-policy", "; da=relaxed; rua=mailto:uasi@example.com"): true, // UASI -01 §9.2.5
		plain + "s._domainkey" + key:                                        true,
		plain + "s._domainkey.news" + key:                                   true,
		plain + "s._domainkey CNAME s._domainkey.example.net.\n":            true,
		plain + "_domainkey NS ns.example.net.\n":                           true,
		policy("_uasi-policy._smtp", "") + "s._domainkey" + key:             true,

		plain: false,
		plain + "s._domainkey TXT \"v=DKIM1; p=\"\n":                          false,
		policy("_uasi-policy.news", "") + "s._domainkey" + key:                false,
		policy("_uasi-policy._http", "") + "s._domainkey" + key:               false,
		policy("_uasi-policy", "; b=http; da=relaxed") + "s._domainkey" + key: false,
		policy("_uasi-policy", "; da=strict") + "s._domainkey" + key:          false,
	} {
		if rules := rulesOf(lint.Check(newYear, readZone(t, origin, apex+text))); strings.Contains(rules, "policy-without-key") == satisfied {
			t.Errorf("%s for\n%s", rules, text)
		}
	}
}
