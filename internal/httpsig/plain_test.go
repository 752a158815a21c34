package httpsig

import (
	"reflect"
	"testing"
)

const (
	plainInput = `s-1=("@method" "a");created=1700000000;expires=1700000300;keyid="k._uasi.example.com";alg="ed25519";nonce="n+/= 1";tag="t"`
	plainValue = "s-1=:AAECAw==:"
)

// agreeOn reports whether the short parser takes the fields, and fails if the general one then reads them otherwise.
func agreeOn(t *testing.T, input, value string) bool {
	t.Helper()
	plain, taken := parsePlain([]string{input}, []string{value})
	if !taken {
		return false
	}
	if general, err := parseAny([]string{input}, []string{value}, plain.Tag); err != nil || !reflect.DeepEqual(general, []Signature{plain}) {
		t.Fatalf("%q and %q:\nshort   %+v\ngeneral %+v, %v", input, value, plain, general, err)
	}
	return true
}

func TestBothParsersAgreeNearThePlainForm(t *testing.T) {
	if !agreeOn(t, plainInput, plainValue) {
		t.Fatal("the usual form is left to the general parser")
	}
	edits := func(text string, try func(string)) {
		for at := range len(text) {
			try(text[:at] + text[at+1:])
			for b := range 256 {
				try(text[:at] + string([]byte{byte(b)}) + text[at:])
				try(text[:at] + string([]byte{byte(b)}) + text[at+1:])
			}
		}
	}
	edits(plainInput, func(input string) { agreeOn(t, input, plainValue) })
	edits(plainValue, func(value string) { agreeOn(t, plainInput, value) })
	for _, more := range []string{`;tag="u"`, `;created=1`, `;expires=1`, `;x=1`, `, s-1=("b");tag="t"`, `;`, ` `} {
		if agreeOn(t, plainInput+more, plainValue) {
			t.Errorf("the short parser takes %q after the parameters", more)
		}
	}
}
