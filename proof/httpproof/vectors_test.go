package httpproof_test

import (
	"bufio"
	"encoding/json"
	"net/http"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
)

func TestTheReferenceLibrariesVerdicts(t *testing.T) { compareVerdicts(t, "proof-vectors.json") }

func TestTheUASILibrarysRFC9421Verdicts(t *testing.T) {
	compareVerdicts(t, "uasi-rfc9421-vectors.json")
}

func compareVerdicts(t *testing.T, file string) {
	var vectors struct {
		At      time.Time
		Records map[string]string
		Cases   []struct {
			Name, Request string
			Result        proof.Result
		}
	}
	if err := json.Unmarshal(Must(os.ReadFile(testenv.Data(t, file))), &vectors); err != nil || len(vectors.Cases) == 0 {
		t.Fatal("no cases:", err)
	}
	w := New()
	w.Time = vectors.At
	for name, value := range vectors.Records {
		w.Set(name, value)
	}
	verifier := Must(httpproof.NewVerifier(httpproof.Options{Config: w.Config()}))
	brief := w.Config()
	brief.OmitSteps = true
	briefVerifier := Must(httpproof.NewVerifier(httpproof.Options{Config: brief}))
	for _, c := range vectors.Cases {
		request := func() *http.Request { return Must(http.ReadRequest(bufio.NewReader(strings.NewReader(c.Request)))) }
		outcome := Must(verifier.Verify(request()))
		if _, proved := outcome.Identity(); outcome.Verdicts[0].Result != c.Result || proved != (c.Result == proof.Pass) {
			t.Errorf("%s: want %s, got %+v", c.Name, c.Result, outcome)
		}
		want := outcome.Verdicts[0]
		want.Steps = nil
		if got := Must(briefVerifier.Verify(request())).Verdicts[0]; !reflect.DeepEqual(got, want) {
			t.Errorf("%s: without steps, got %+v, want %+v", c.Name, got, want)
		}
	}
}
