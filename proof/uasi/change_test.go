package uasi

import (
	"bytes"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/proof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
)

// The canonical forms, written from the draft apart from the code under test.
var (
	spaces    = regexp.MustCompile(`[ \t\r\n]+`)
	lineEnds  = regexp.MustCompile(`\r?\n`)
	lastLines = regexp.MustCompile(`(\r\n)*$`)
)

func sameValue(c Canonicalization, a, b string) bool {
	squeeze := func(text string) string { return strings.Trim(spaces.ReplaceAllString(text, " "), " ") }
	return a == b || c != Simple && squeeze(a) == squeeze(b)
}

func sameBody(c Canonicalization, a, b string) bool {
	relax := func(text string) string {
		return lastLines.ReplaceAllString(lineEnds.ReplaceAllString(text, "\r\n"), "")
	}
	return a == b || c == Relaxed && relax(a) == relax(b)
}

// described makes each binding's message from two covered values and a body, as a caller does.
var described = map[string]func(first, second, body string) Message{
	"http": func(first, second, body string) Message {
		r := httptest.NewRequest(http.MethodPost, "/", nil)
		r.Method, r.RequestURI = "M"+first+"M", "/"+second+"/"
		return HTTP(r, []byte(body))
	},
	"smtp": func(first, second, body string) Message {
		m := Must(Mail([]byte("Date: now\r\n\r\n" + body)))
		return with(with(m, "From", first), "Subject", second)
	},
	"mqtt5": func(first, second, body string) Message {
		return MQTT(Publish{Topic: first, ResponseTopic: second, Payload: []byte(body)})
	},
	"coap": func(first, second, body string) Message {
		return CoAP(first, strings.Split(second, "a"), 0, []byte(body))
	},
	"websocket": func(first, second, body string) Message {
		return Must(Unframe(first, second, Must(Frame("", []byte(body)))))
	},
}

func TestAnyChangeBeyondTheCanonicalFormFails(t *testing.T) {
	w, _ := setUp(Options{})
	config := w.Config()
	config.Replays = Forgetful{}
	v := Must(NewVerifier(config, Options{}))
	for binding := range bindings {
		random, describe := rand.New(rand.NewPCG(1, 2)), described[binding]
		for _, c := range []Canonicalization{Simple, Relaxed, Strict} {
			signer, failed := hooks, 0
			signer.Canonicalization = c
			for range 150 {
				parts := []string{Text(random), Text(random), Text(random)}
				m := describe(parts[0], parts[1], parts[2])
				field, err := signer.Sign(m, w.Time)
				if err != nil { // a value holds a line end
					continue
				}
				Want(t, v.Verify(t.Context(), with(m, Header, field)).Verdict, proof.Pass, proof.Accept)
				for i := range parts {
					other := slices.Clone(parts)
					other[i] = Change(random, parts[i])
					changed, same := describe(other[0], other[1], other[2]), sameBody(c, parts[2], other[2])
					switch {
					case i < 2 && binding == "http":
						same = sameValue(c, "."+parts[i]+".", "."+other[i]+".")
					case i < 2:
						same = sameValue(c, parts[i], other[i]) && (binding != "coap" || i == 0) // a path's spaces are escaped
					}
					if v.Verify(t.Context(), with(changed, Header, field)).Proved != same {
						t.Fatalf("%s, %s: %q and %q should be the same: %t", binding, c, parts, other, same)
					}
					if !same {
						failed++
					}
				}
			}
			if failed < 100 {
				t.Errorf("%s, %s: only %d changes were tried", binding, c, failed)
			}
		}
	}
}

func TestWhiteSpaceAroundAWrappedPayloadCounts(t *testing.T) {
	w, v := setUp(Options{})
	const payload = `{"a":1}`
	sign := func() string { return Must(hooks.Sign(WebSocket("o", "p", []byte(payload)), w.Time)) }
	for _, changed := range []string{payload + "\n", " " + payload} {
		Want(t, v.Verify(t.Context(), Must(Unwrap("o", "p", Must(Wrap(sign(), []byte(changed)))))).Verdict, Fail, proof.Reject)
	}
	// Another library's spacing is the wrapper's, and does not reach the payload.
	m := Must(Unwrap("o", "p", []byte(`{"uasi_signature": "`+sign()+`", "payload": `+payload+" }")))
	if !v.Verify(t.Context(), m).Proved || string(m.Body) != payload {
		t.Errorf("%q", m.Body)
	}
}

func TestTheWebSocketFrame(t *testing.T) {
	w, v := setUp(Options{})
	payload := []byte("\x00\xff not JSON \n")
	field := Must(hooks.Sign(WebSocket("o", "p", payload), w.Time))
	frame := Must(Frame(field, payload))
	if want := append([]byte{byte(len(field) / 256), byte(len(field))}, field+string(payload)...); !bytes.Equal(frame, want) {
		t.Errorf("%q", frame)
	}
	for length := range frame {
		if m, err := Unframe("o", "p", frame[:length]); err == nil && v.Verify(t.Context(), m).Proved {
			t.Errorf("the first %d bytes passed", length)
		}
	}
	Want(t, v.Verify(t.Context(), Must(Unframe("o", "p", frame))).Verdict, proof.Pass, proof.Accept)
	if _, err := Frame(strings.Repeat("x", 1<<16), nil); err == nil {
		t.Error("a length was cut short")
	}
}
