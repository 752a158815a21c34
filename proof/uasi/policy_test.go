package uasi

import (
	"testing"

	"github.com/keyzone/keyzone/proof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
)

func TestThePolicyTable(t *testing.T) {
	failing := [3]proof.Action{proof.Accept, proof.Flag, proof.Reject}
	for _, row := range []struct {
		key     string
		result  proof.Result
		actions [3]proof.Action
	}{
		{keyRecord(Key(1)), proof.Pass, [3]proof.Action{proof.Accept, proof.Accept, proof.Accept}},
		{keyRecord(Key(2)), Fail, failing},
		{keyRecord(Key(1)) + "; x=1799999999", Fail, failing},
		{keyRecord(Key(2)) + "; t=y", Fail, [3]proof.Action{proof.Accept, proof.Flag, proof.Flag}},
		{"unrelated", proof.None, failing},
		{"v=UASI1; k=ed25519", proof.PermError, failing},
		{keyRecord(Key(1)) + "; h=sha512", proof.PermError, failing},
		{"v=UASI1; k=kdf-hmac-sha256; p=c2l4dGVlbiBieXRlIHNhbHQ=", proof.PermError, failing},
		{Down, proof.TempError, [3]proof.Action{proof.Accept, proof.Accept, proof.Defer}},
		{Bogus, proof.TempError, [3]proof.Action{proof.Accept, proof.Accept, proof.Defer}},
	} {
		for i, mode := range []string{"none", "report", "enforce"} {
			w, v := setUp(Options{})
			w.Set(keyName, row.key)
			w.Set(policyName, "v=UASI1; p="+mode)
			Want(t, v.Verify(t.Context(), signed(w, hooks, post())).Verdict, row.result, row.actions[i])
		}
	}
}

func TestWhichPolicyJudgesAnUnsignedMessage(t *testing.T) {
	for _, c := range []struct {
		domain, name, policy string
		want                 proof.Action
	}{
		{"example.com", policyName, "v=UASI1; p=enforce; sp=none", proof.Reject},
		{"a.b.example.com", policyName, "v=UASI1; p=enforce; sp=report", proof.Flag},
		{"a.b.c.d.e.f.g.example.com", policyName, "v=UASI1; p=enforce", proof.Reject},
		{"example.org", "_uasi-policy.org", "v=UASI1; p=enforce", proof.Accept},
		{"example.com", policyName, "v=UASI1; p=enforce; b=smtp", proof.Accept},
		{"example.com", policyName, "v=UASI1; p=enforce; b=smtp:http", proof.Reject},
		{"example.com", policyName, "v=UASI1; p=enforce; pct=0", proof.Accept},
		{"example.com", "_uasi-policy._http.example.com", "v=UASI1; p=report", proof.Flag},
		{"example.com", "_uasi-policy._smtp.example.com", "v=UASI1; p=report", proof.Reject},
		{"example.com", policyName, Bogus, proof.Defer},
	} {
		w, v := setUp(Options{})
		w.Set(c.name, c.policy)
		m := post()
		m.Domain = c.domain
		Want(t, v.Verify(t.Context(), m).Verdict, proof.None, c.want)
	}
}

func TestPctSamples(t *testing.T) {
	w, v := setUp(Options{})
	w.Set(policyName, "v=UASI1; p=enforce; pct=25")
	rejected := 0
	for range 2000 {
		if v.Verify(t.Context(), Message{Binding: "http", Domain: "example.com"}).Action == proof.Reject {
			rejected++
		}
	}
	if rejected < 350 || rejected > 650 { // over seven standard deviations
		t.Errorf("%d of 2000 were rejected", rejected)
	}
}

func TestMinimumTrustOfAnUnsignedZone(t *testing.T) {
	for policy, want := range map[string]proof.Action{
		"p=enforce": proof.Reject, "p=enforce; mt=dnssec": proof.Reject, "p=report": proof.Flag, "p=enforce; mt=any": proof.Accept, "p=none": proof.Accept,
	} {
		w, v := setUp(Options{})
		w.Security = proof.Insecure
		w.Set(policyName, "v=UASI1; "+policy)
		verdict := v.Verify(t.Context(), signed(w, hooks, post()))
		if Want(t, verdict.Verdict, proof.Pass, want); verdict.Proved != (want == proof.Accept) {
			t.Errorf("%s: %+v", policy, verdict)
		}
	}
}

func TestSeveralSignatures(t *testing.T) {
	w, v := setUp(Options{})
	w.Set("gate._uasi.example.net", keyRecord(Key(3)))
	forged, gateway := Signer{Domain: "example.com", Selector: "hooks", Key: Key(2)}, Signer{Domain: "example.net", Selector: "gate", Key: Key(3)}
	both := func() Message { return signed(w, gateway, signed(w, forged, post())) }
	if verdict := v.Verify(t.Context(), both()); !verdict.Proved || verdict.Domain != "example.net" || verdict.Signatures[0].Result != Fail {
		t.Errorf("%+v", verdict)
	}
	m := both()
	m.Domain = "example.com"
	Want(t, v.Verify(t.Context(), m).Verdict, Fail, proof.Reject)

	w.Set("gate._uasi.example.net") // its lack of a policy must not soften the other's
	Want(t, v.Verify(t.Context(), signed(w, forged, signed(w, gateway, post()))).Verdict, Fail, proof.Reject)
	Want(t, Must(NewVerifier(w.Config(), Options{Monitor: true})).Verify(t.Context(), both()).Verdict, Fail, proof.Flag)
	for range MaxSignatures {
		m = signed(w, hooks, m)
	}
	Want(t, v.Verify(t.Context(), m).Verdict, proof.PermError, proof.Reject)
}
