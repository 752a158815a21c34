package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/testenv"
)

func TestEveryLimitRefusesUnderAMemoryCap(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const soa = "$ORIGIN example.com.\n$TTL 60\n@ SOA ns.example.net. h 1 1h 1h 1w 60\n@ NS ns.example.net.\n"
	aliases := "a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 12; i++ {
		aliases += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 10))
	}
	s := newSite(t, smallSite)
	s.must("apply")
	for name, text := range map[string]string{
		"aliases.yaml": aliases,
		"deep.yaml":    "a: " + strings.Repeat("{a: ", 1_000_000),
		"dashes.yaml":  "a:\n" + strings.Repeat("- ", 4_000_000),
		"wide.yaml":    "a: [" + strings.Repeat("x,", 4_000_000) + "]",
		"record.yaml":  quickSite + "    uasi: {keys: {a: {notes: " + strings.Repeat("x", 4000) + "}}}",
		"secret.yaml":  "tsig: {a: {secret_file: /dev/zero}}\n" + smallSite,
		"key.yaml":     quickSite + "    saip: {agents: {a: {public_key: wide.yaml}}}",
		"long.yaml":    quickSite + "    saip: {agents: {a: {rotate: 999999999999999999999w}}}",
		"loop.zone":    soa + "$INCLUDE loop.zone\n",
		"outside.zone": soa + "$INCLUDE /dev/zero\n",
		"range.zone":   soa + "$GENERATE 0-2000000000 a$ A 192.0.2.1\n",
		"open.zone":    soa + "a TXT (" + strings.Repeat(` "x"`+"\n", 4_000_000),
		"quote.csv":    "name,public_key\n\"" + strings.Repeat("x\n", 4_000_000),
		"junk.csv":     "name,public_key\n" + strings.Repeat("x,y\n", 4_000_000),
	} {
		s.write(name, text)
	}
	limit := "ulimit -d 400000; "
	if raceDetector {
		limit = "" // its shadow memory alone is larger
	}
	for command, want := range map[string]string{
		"plan -c /dev/zero":                      "larger than the limit",
		"plan -c aliases.yaml":                   "aliases stand for more than",
		"plan -c deep.yaml":                      "nested more than",
		"plan -c dashes.yaml":                    "nested more than",
		"plan -c wide.yaml":                      "more than 500000 lines and commas",
		"plan -c record.yaml":                    "the limit is 3500",
		"apply -c secret.yaml":                   "larger than the limit",
		"plan -c key.yaml":                       "larger than the limit",
		"plan -c long.yaml":                      "the limit is 68 years",
		"lint loop.zone":                         "loop",
		"lint outside.zone":                      "outside",
		"lint range.zone":                        "65536",
		"lint open.zone":                         "open.zone:5: error",
		"lint /dev/zero --origin example.com":    "error",
		"enroll example.com --from quote.csv":    "a row is longer than",
		"enroll example.com --from junk.csv":     "bad rows",
		"enroll example.com --from /dev/zero":    "a row is longer than",
		"revoke --from /dev/zero":                "longer than",
		"proof verify --resolver $1 < /dev/zero": "keyzone: ",
		"restore /dev/zero --yes":                "backup",
	} {
		cmd := exec.Command(testenv.Program(t, "sh"), "-c", limit+`exec timeout 120 "$0" `+command, binary, s.dns)
		cmd.Dir, cmd.Env = s.dir, append(os.Environ(), s.env...)
		output, _ := cmd.CombinedOutput()
		if status, text := cmd.ProcessState.ExitCode(), string(output); status != 1 && status != 2 || !strings.Contains(text, want) || strings.Contains(text, "goroutine ") || len(text) > 64<<10 {
			t.Errorf("%s: exit status %d, want %q in:\n%.600s", command, status, want, text)
		}
	}
}
