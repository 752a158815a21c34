package e2e

import (
	"bytes"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/keyzone/keyzone/internal/testenv"
)

// applied gives a site with a state, and a check that nothing in its zone has changed since.
func applied(t *testing.T) (s *site, unchanged func()) {
	s = newSite(t, smallSite)
	s.must("apply")
	before := s.must("zone", "export", "example.com") + s.must("log")
	s.edit("two: {}", "two: {}, three: {}")
	return s, func() {
		t.Helper()
		if s.must("zone", "export", "example.com")+s.must("log") != before {
			t.Fatal("the state has changed")
		}
	}
}

var changingCommands = [][]string{{"apply"}, {"rotate", "one"}, {"revoke", "one"}, {"serve"}}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAMissingOrWrongMasterKey(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s, unchanged := applied(t)
	key := s.read("state/master.key")
	must(t, os.Remove(s.path("state/master.key")))
	for _, args := range append(changingCommands, []string{"rotate"}) {
		mustContain(t, s.exits(1, args...), "the master key is missing", "no new ones were made")
	}
	mustContain(t, s.exits(1, "status", "--check"), "problem: the master key is missing")
	if _, err := os.Stat(s.path("state/master.key")); err == nil {
		t.Fatal("a new master key was made")
	}
	s.write("state/master.key", strings.Repeat("wrong", 9))
	for _, args := range changingCommands {
		mustContain(t, s.exits(1, args...), "is not the one that this state is sealed under")
	}
	unchanged()
	s.env = append(s.env, "KEYZONE_MASTER_KEY="+strings.TrimSpace(key))
	s.must("apply")
	if states := s.states("one"); states != "active" {
		t.Fatalf("a refused rotation took place later: %s", states)
	}
}

func TestADamagedDatabase(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s, unchanged := applied(t)
	whole := s.read("state/keyzone.db")
	for name, content := range map[string]string{
		"empty":       "",
		"not SQLite":  strings.Repeat("garbage!", 2000),
		"cut short":   whole[:len(whole)/3],
		"overwritten": whole[:4096] + strings.Repeat("\xff", len(whole)-4096),
	} {
		s.write("state/keyzone.db", content)
		for _, args := range append(changingCommands, []string{"status"}) {
			mustContain(t, name+": "+s.exits(1, args...), "is damaged", "keyzone restore")
		}
		if s.read("state/keyzone.db") != content {
			t.Fatalf("%s: the evidence was overwritten", name)
		}
	}
	must(t, os.Remove(s.path("state/keyzone.db")))
	for _, args := range changingCommands {
		mustContain(t, s.exits(1, args...), "the state's database is missing")
	}
	s.write("state/keyzone.db", whole)
	unchanged()
}

// inNamespace runs a shell script with mounts of its own, as root there. $0 is keyzone.
func (s *site) inNamespace(script string) string {
	s.t.Helper()
	unshare := testenv.Program(s.t, "unshare")
	if output, err := exec.Command(unshare, "-rm", "mount", "-t", "tmpfs", "none", s.t.TempDir()).CombinedOutput(); err != nil {
		testenv.Missing(s.t, "needs to mount in a namespace of its own: "+string(output))
	}
	cmd := exec.Command(unshare, "-rm", "sh", "-c", script, binary)
	cmd.Dir, cmd.Env = s.dir, append(os.Environ(), s.env...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		s.t.Fatalf("%v:\n%s", err, output)
	}
	return string(output)
}

func TestAFullDisk(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	// With nothing free, the database cannot even be opened; with a little, a transaction fails part of the way.
	for _, spare := range []string{"0", "48k"} {
		s, _ := applied(t)
		output := s.inNamespace(`
			mv state saved && mkdir state && mount -t tmpfs -o size=2m none state && cp -a saved/. state || exit
			"$0" zone export example.com > before
			head -c ` + spare + ` /dev/zero > state/spare; cat /dev/zero > state/filler 2>/dev/null; rm state/spare
			"$0" apply; echo "apply: $?"
			"$0" revoke one; echo "revoke: $?"
			rm state/filler
			"$0" zone export example.com | cmp - before && "$0" apply >/dev/null && "$0" revoke one && "$0" status --check`)
		if mustContain(t, output, "apply: 1\n", "revoke: 1\n", "revoked one._saip"); strings.Count(output, "full") < 2 {
			t.Fatalf("the cause is not named:\n%s", output)
		}
	}
}

func TestAReadOnlyState(t *testing.T) {
	t.Parallel()
	s, unchanged := applied(t)
	output := s.inNamespace(`
		mount --bind state state && mount -o remount,bind,ro state || exit
		for command in apply "rotate one" "revoke one"; do "$0" $command; echo "status $?"; done`)
	if strings.Count(output, "status 1\n") != 3 || strings.Count(output, "read-only") < 3 {
		t.Fatal(output)
	}
	unchanged()
}

// A revocation is often made as root, in a hurry, in a state that a service owns.
func TestRootLeavesNothingThatTheOwnerCannotUse(t *testing.T) {
	t.Parallel()
	const nobody = 65534
	if os.Geteuid() != 0 {
		t.Skip("needs root, to act as two users")
	}
	s := newSite(t, smallSite)
	s.must("apply")
	must(t, os.RemoveAll(s.path("state/locks")))
	must(t, os.Chmod(filepath.Dir(s.dir), 0o755))
	must(t, filepath.WalkDir(s.dir, func(path string, _ fs.DirEntry, _ error) error { return os.Lchown(path, nobody, nobody) }))
	s.must("revoke", "one", "--rekey")
	var strangers bytes.Buffer
	must(t, filepath.Walk(s.dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Sys().(*syscall.Stat_t).Uid != nobody && info.Mode()&fs.ModeSymlink == 0 {
			strangers.WriteString(path + "\n")
		}
		return err
	}))
	if strangers.Len() > 0 {
		t.Fatalf("root owns:\n%s", &strangers)
	}
}
