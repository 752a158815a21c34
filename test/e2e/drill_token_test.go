//go:build cgo

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/proof"
)

// This test is not parallel, since every process that it starts finds the token through the environment.
func TestKeysInATokenSignRequests(t *testing.T) {
	tool := testenv.Program(t, "softhsm2-util")
	modules, _ := filepath.Glob("/usr/lib*/softhsm/libsofthsm2.so")
	if len(modules) == 0 {
		testenv.Missing(t, "needs SoftHSM's PKCS#11 module")
	}
	s := newSite(t, strings.ReplaceAll(drillZone+`    saip:
      agents:
        agent: {TOKEN, mac: virtual, deliver: {dir: agent}}
    uasi:
      keys:
        es: {TOKEN, algorithm: es256, deliver: {dir: es}}
        rs: {TOKEN, algorithm: rs256, deliver: {dir: rs}}
`, "TOKEN", "pkcs11: {module: "+modules[0]+", token: proof, pin_file: pin}"))
	s.write("pin", "1234")
	s.write("tokens/softhsm2.conf", "directories.tokendir = "+s.path("tokens")+"\n")
	t.Setenv("SOFTHSM2_CONF", s.path("tokens/softhsm2.conf"))
	if output, err := exec.Command(tool, "--init-token", "--free", "--label", "proof", "--pin", "1234", "--so-pin", "1234").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	s.serve()
	receiver := startReceiver(t, s.unbound("example.com").Addr)
	for _, name := range []string{"agent", "es", "rs"} {
		s.awaitStates(name, "active", false)
		if files, _ := os.ReadDir(s.path(name)); slices.ContainsFunc(files, func(f os.DirEntry) bool { return f.Name() == "key.pem" }) {
			t.Fatalf("the key of %s has left the token", name)
		}
		s.wantVerdict(proof.Pass, s.signedRequest(name, "\r\n"), s.dns)
		signer := startSender(t, receiver, s.path(name))
		signer.awaitSince(time.Now())
		if a := signer.stop()[0]; !a.accepted(name) {
			t.Errorf("%s: %v", name, a)
		}
	}
}
