package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/records"
)

func TestADraftJoinsAFileOfAnyLayout(t *testing.T) {
	const zones = "zones: {example.com: {nameservers: [ns.test]}}"
	for _, text := range []string{
		zones,
		"# head\n" + zones + "\ndomains:  # kept\n",
		zones + "\ndomains: ~\n",
		"domains:\r\n    # note\r\n    Example.COM.:\r\n        dkim:\r\n            keys:\r\n                other: {}\r\n\r\n" + zones + "\r\n",
		zones + "\ndomains: {example.com: {saip: {vendor: {}}, dkim: {keys: {}}}}\n",
		"{" + zones + "}",
	} {
		path := filepath.Join(t.TempDir(), "keyzone.yaml")
		before, err := parse(path, []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		draft := NewDraft(before, nil)
		domain, _ := ParseName("example.com")
		for _, label := range []string{"s1", "007"} {
			if err := draft.AddDelegate(records.Owner{Protocol: records.ProtocolDKIM, Kind: records.KindKey, Label: label, Domain: domain}, 60, domain); err != nil {
				t.Fatal(err)
			}
		}
		if err := os.WriteFile(path, []byte(text), 0o640); err != nil {
			t.Fatal(err)
		}
		if err := draft.MergeInto(path); err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		merged := readFile(t, path)
		after, err := Load(path)
		if info, _ := os.Stat(path); err != nil || len(after.Identities) != len(before.Identities)+2 || info.Mode() != 0o640 ||
			strings.Count(merged, "#") != strings.Count(text, "#") || strings.Contains(text, "\r") && strings.Count(merged, "\r") != strings.Count(merged, "\n") {
			t.Errorf("%v in:\n%s", err, merged)
		}
		if text[0] == '{' || strings.Contains(text, "COM.") {
			continue
		}
		if appended, err := parse(path, []byte(text+"\n"+draft.String())); err != nil || len(appended.Identities) != len(after.Identities) {
			t.Errorf("appended to %q: %v", text, err)
		}
		if _, err := parse(path, []byte(merged+draft.String())); err == nil || !strings.Contains(err.Error(), "written twice") {
			t.Errorf("appended a second time to %q: %v", text, err)
		}
	}
}

func TestCustodyAndDeliveryThatCannotWorkAreRefused(t *testing.T) {
	for keys, want := range map[string]string{
		"a: {label: x}":                                                                    "there is none",
		"a: {private_key: k, custody: remote}":                                             "does not go with",
		"a: {private_key: k, label: b}, b: {}":                                             "already used",
		"a: {custody: remote, deliver: {dir: x}}":                                          "keyzone join",
		"a: {private_key: " + strings.Repeat("ab", 32) + "}":                               "name of a file",
		"a: {deliver: {mode: 0644}}":                                                       "every user",
		"a: {deliver: {mode: rw}}":                                                         "octal",
		"a: {deliver: {format: opendkim}}":                                                 "`dir` is missing",
		"a: {deliver: {dir: 'x#y', format: opendkim}}":                                     "meaning of their own",
		"a: {rotate: 9d, deliver: {dir: x, format: rspamd, domains: [b.test]}}":            "dated labels",
		"a: {deliver: {dir: x, format: opendkim, domains: ['*.test']}}":                    "not a domain",
		"a: {deliver: {dir: x, format: opendkim}}, b: {deliver: {dir: x}}":                 "already used",
		"a: {deliver: {dir: x, format: rspamd}}, b: {deliver: {dir: x, format: rspamd}}":   "one selector",
		"a: {deliver: {dir: x, format: opendkim}}, b: {deliver: {dir: x, format: rspamd}}": "declared otherwise",
	} {
		_, err := parse("keyzone.yaml", []byte("zones: {example.com: {nameservers: [ns.test]}}\ndomains: {example.com: {dkim: {keys: {"+keys+"}}}}"))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", keys, err)
		}
	}
}
