package uasireport

import (
	"archive/zip"
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/mail"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/test/peers"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var sample = must(os.ReadFile("testdata/report.json"))

func gzipped(text []byte) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	must(w.Write(text))
	must(0, w.Close())
	return packed.Bytes()
}

func zipped(files ...[]byte) []byte {
	var packed bytes.Buffer
	w := zip.NewWriter(&packed)
	for i, text := range files {
		must(must(w.Create(fmt.Sprint(i, ".json"))).Write(text))
	}
	must(0, w.Close())
	return packed.Bytes()
}

// mutants gives a document with each of its values left out, and replaced by one of each other kind.
func mutants(path string, document json.RawMessage, visit func(path string, mutant json.RawMessage)) {
	for _, other := range []string{`"text"`, "7", "7.0", "1e2", "7.5", "101", "true", "[]", "{}", `["a"]`} {
		visit(path+" = "+other, json.RawMessage(other))
	}
	var fields map[string]json.RawMessage
	var items []json.RawMessage
	if json.Unmarshal(document, &items) == nil {
		mutants(path+"[0]", items[0], func(path string, mutant json.RawMessage) {
			visit(path, slices.Concat([]byte("["), mutant, []byte("]")))
		})
	}
	_ = json.Unmarshal(document, &fields)
	for name, value := range fields {
		edited := maps.Clone(fields)
		delete(edited, name)
		visit(path+"."+name+" left out", must(json.Marshal(edited)))
		mutants(path+"."+name, value, func(path string, mutant json.RawMessage) {
			edited[name] = mutant
			visit(path, must(json.Marshal(edited)))
		})
	}
}

func TestTheReaderAgreesWithTheDraftsSchema(t *testing.T) {
	draft, taken, refused := peers.ReadReportDraft(t), 0, 0
	for _, document := range [][]byte{sample, draft.Example} {
		if err := draft.Check(must(json.Marshal(must(Parse(document))))); err != nil {
			t.Errorf("a report that is written again: %v", err)
		}
		mutants("", document, func(path string, mutant json.RawMessage) {
			switch _, err := Parse(mutant); {
			case (err == nil) != (draft.Check(mutant) == nil):
				t.Errorf("%s: the reader says %v, and the schema %v", path, err, draft.Check(mutant))
			case err == nil:
				taken++
			default:
				refused++
			}
		})
	}
	if taken < 100 || refused < 100 {
		t.Errorf("only %d were taken and %d refused", taken, refused)
	}
}

// outcomes gives each report's organisation, or its error.
func outcomes(file []byte) (all []string) {
	EachIn(file, func(report *Report, err error) {
		if err != nil {
			all = append(all, err.Error())
		} else {
			all = append(all, report.Metadata.Org)
		}
	})
	return all
}

func letter(mediaType string, attachment []byte) string {
	return "From: a@example.org\r\nContent-Type: multipart/mixed; boundary=b\r\n\r\n--b\r\nContent-Type: text/plain\r\n\r\nHello.\r\n--b\r\nContent-Type: " + mediaType +
		"\r\nContent-Transfer-Encoding: BASE64\r\n\r\n" + base64.StdEncoding.EncodeToString(attachment) + "\r\n--b--\r\n"
}

func TestReportsAreFoundInFilesAndMails(t *testing.T) {
	const org, separator = "Bäckerei Süd", "From a@example.org Sun Jan 31 01:00:00 2027\n"
	own := must(must(Parse(sample)).Mail(&mail.Address{Address: "a@example.org"}, &mail.Address{Address: "b@example.com"}))
	header := must(mail.ReadMessage(bytes.NewReader(own))).Header
	if header.Get("Subject") != "UASI Aggregate Report for example.com 2027-01-30T00:00:00Z/2027-01-30T23:59:59Z" || !bytes.Contains(own, []byte(`"B-ckerei-S-d!example.com!1801267200!1801353599.json"`)) {
		t.Errorf("%s", own)
	}
	edited := func(old, replacement string) string { return strings.Replace(string(sample), old, replacement, 1) }
	for file, want := range map[string][]string{
		string(gzipped(sample)): {org}, string(zipped(sample)): {org}, "\ufeff" + string(sample): {org}, string(own): {org},
		letter("application/gzip", gzipped(sample)):                                          {org},
		letter(`application/octet-stream; name="r.ZIP"`, zipped(sample)):                     {org},
		letter("message/rfc822", own):                                                        {org},
		"Content-Type: application/uasi-aggregate-report+json\n\n" + string(sample):          {org},
		separator + letter("application/json", []byte("{")) + "\n" + separator + string(own): {"not JSON", org},
		letter("image/png", sample):                                                          {"no report attached"},
		letter("application/json", sample)[:400]:                                             {"cannot be read"},
		strings.Repeat("Content-Type: message/rfc822\n\n", 9) + string(own):                  {"deep"},
		string(gzipped(gzipped(sample))):                                                     {"not JSON"},
		string(gzipped(sample)[:90]):                                                         {"does not unpack"},
		string(zipped(sample, sample)):                                                       {"one report"},
		string(gzipped(make([]byte, 3*MaxSize))):                                             {"once it is unpacked"},
		string(zipped(make([]byte, 3*MaxSize))):                                              {"once it is unpacked"},
		edited(`"records": [`, `"records": [`+strings.Repeat(`{"binding":"a","count":0,"results":{}},`, maxRecords)): {"over 20000 records"},
		edited(`"fail": 7`, `"fail": -7`):                          {`record 1: "-7" is not a count`},
		edited(`"fail": 7`, `"fail": 1e30`):                        {"not a count"},
		edited(`"2027-01-30T00:00:00Z"`, `"2027-02-01T00:00:00Z"`): {"not before it"},
		edited("ä", "\xe4"):                                        {"UTF-8"},
	} {
		if got := outcomes([]byte(file)); !slices.EqualFunc(got, want, strings.Contains) {
			t.Errorf("want %q, got %q for %.200q", want, got, file)
		}
	}
}

func TestAddresses(t *testing.T) {
	if got := Addresses("https://a.example/x,y , mailto:a@b.example,HTTPS://c.example"); !slices.Equal(got, []string{"https://a.example/x,y", "mailto:a@b.example", "HTTPS://c.example"}) {
		t.Errorf("%q", got)
	}
}

func FuzzReportFile(f *testing.F) {
	for _, seed := range [][]byte{sample, gzipped(sample), zipped(sample), []byte(letter("application/json", sample)), []byte("From a 01:00\nA: b\n\n")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		visits := 0
		EachIn(file, func(report *Report, err error) {
			if visits++; err != nil {
				if len(err.Error()) > 1000 {
					t.Errorf("the error repeats too much of its input: %v", err)
				}
				return
			}
			for _, record := range report.Records {
				if *record.Count < 0 || record.Results.Total() < record.Results.Pass {
					t.Errorf("%+v", record)
				}
			}
			if text, err := json.Marshal(report); err == nil {
				if _, err := Parse(text); err != nil && !errors.Is(err, ErrTooLarge) {
					t.Errorf("a report that is written again: %v", err)
				}
			}
		})
		if visits == 0 {
			t.Error("neither a report nor an error")
		}
	})
}
