package delivery_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/statetest"
)

func mailKeys(deliver string, names ...string) string {
	var keys []string
	for _, name := range names {
		keys = append(keys, fmt.Sprintf("%s: {algorithm: ed25519, labels: [%[1]s1, %[1]s2], deliver: {dir: mail, %s}}", name, deliver))
	}
	return served + "domains: {example.com: {dkim: {keys: {" + strings.Join(keys, ", ") + "}}}}"
}

func read(s *statetest.Site, name string) string {
	text, _ := os.ReadFile(s.Path(name))
	return string(text)
}

// wantFolder compares the selectors that the table lists, and those that have a file.
func wantFolder(s *statetest.Site, listed, files string) {
	s.T.Helper()
	var inTable, onDisk []string
	for _, line := range strings.Split(strings.TrimSpace(read(s, "mail/KeyTable")), "\n")[1:] {
		parts := strings.Split(line, ":")
		_, err := os.Stat(parts[2])
		s.Check(err)
		inTable = append(inTable, parts[1])
	}
	paths, _ := filepath.Glob(s.Path("mail/*/*.private"))
	for _, path := range paths {
		onDisk = append(onDisk, strings.TrimSuffix(filepath.Base(path), ".private"))
	}
	if strings.Join(inTable, " ") != listed || strings.Join(onDisk, " ") != files {
		s.T.Fatalf("the table has %q, and the folder %q; want %q and %q", inTable, onDisk, listed, files)
	}
}

func TestSharedTablesFollowEachKeysLife(t *testing.T) {
	s := statetest.New(t)
	s.Write("tell", "#!/bin/sh\n! test -e broken && echo $KEYZONE_EVENT $KEYZONE_LABEL >> told\n")
	const deliver = "format: opendkim, run: [./tell]"
	s.Apply(mailKeys(deliver, "a"))
	if _, err := keyfolder.Read(s.Path("mail")); err != nil {
		t.Fatal("the only key is not at the top:", err)
	}
	s.Apply(mailKeys(deliver, "a", "b", "c"))
	wantFolder(s, "a1 b1 c1", "a1 b1 c1")
	s.Rotate("a")
	wantFolder(s, "a1 b1 c1", "a1 b1 c1")

	s.Pass(2 * time.Hour)
	s.Write("broken", "")
	s.Run()
	wantFolder(s, "a1 b1 c1", "a1 a2 b1 c1")
	s.Check(os.Remove(s.Path("broken")))
	s.Pass(time.Minute)
	s.Run()
	wantFolder(s, "a2 b1 c1", "a1 a2 b1 c1")

	s.Write("told", "")
	s.Revoke("b")
	s.Apply(mailKeys(deliver, "a", "b"))
	wantFolder(s, "a2", "a1 a2 c1")
	if told := read(s, "told"); told != "revoked b1\nremoved c1\n" {
		t.Fatalf("the command was told %q", told)
	}
	s.Pass(8 * 24 * time.Hour)
	s.Run()
	wantFolder(s, "a2", "a2")

	s.Check(os.Remove(s.Path("mail/SigningTable")))
	s.Apply(mailKeys(deliver, "a", "b"))
	statetest.Want(t, read(s, "mail/SigningTable"), "*@example.com a._domainkey.example.com\n")
}

func TestACommandThatFailsOnARevocation(t *testing.T) {
	for format, retried := range map[string]bool{"format: opendkim,": true, "": false} {
		s := statetest.New(t)
		s.Write("tell", "#!/bin/sh\necho $KEYZONE_EVENT >> told; test -e mended || test $KEYZONE_EVENT = delivered\n")
		s.Apply(mailKeys(format+" run: [./tell]", "a"))
		result := s.Revoke("a")
		if _, err := keyfolder.Read(s.Path("mail")); err == nil || !result.Confirmed || len(result.Failures) > 0 != retried {
			t.Fatalf("%q: %+v", format, result)
		}
		s.Write("mended", "")
		for range 2 {
			s.Pass(time.Minute)
			s.Run()
		}
		if told := strings.Count(read(s, "told"), "revoked"); told != map[bool]int{false: 1, true: 2}[retried] || len(s.Identity("a").Problems) > 0 {
			t.Fatalf("%q: told %d times: %+v", format, told, s.Identity("a"))
		}
	}
}

func TestAFolderCanChangeItsFormat(t *testing.T) {
	s := statetest.New(t)
	for _, format := range []string{"", "format: opendkim", "format: rspamd", "", "format: rspamd"} {
		s.Apply(mailKeys(format, "a"))
		_, err := keyfolder.Read(s.Path("mail"))
		s.Check(err)
		if strings.Contains(read(s, "mail/KeyTable"), "a1") != strings.Contains(format, "opendkim") || strings.Contains(read(s, "mail/selectors.map"), "a1") != strings.Contains(format, "rspamd") {
			t.Fatalf("%q: %s%s", format, read(s, "mail/KeyTable"), read(s, "mail/selectors.map"))
		}
	}
}

func TestSomeoneElsesTableIsNotReplaced(t *testing.T) {
	s := statetest.New(t)
	s.Check(os.Mkdir(s.Path("mail"), 0o700))
	s.Write("mail/KeyTable", "theirs\n")
	statetest.Want(t, s.Apply(mailKeys("format: opendkim", "a")).Failures, "KeyTable is in the way")
	if s.Revoke("a"); read(s, "mail/KeyTable") != "theirs\n" {
		t.Fatal("the table was replaced")
	}
}

func TestAGroupReachesTheKeyAndNothingElse(t *testing.T) {
	s := statetest.New(t)
	s.Apply(served + fmt.Sprintf("domains: {example.com: {saip: {agents: {a: {deliver: {group: %d}}, b: {}}}}}", os.Getegid()))
	s.Check(filepath.WalkDir(s.Path("state"), func(path string, entry fs.DirEntry, _ error) error {
		info, err := entry.Info()
		want := fs.FileMode(0o600)
		switch name := entry.Name(); {
		case err != nil || entry.Type() == fs.ModeSymlink:
			return err
		case name == "state" || name == "keys":
			want = 0o711
		case strings.Contains(path, "a._saip"):
			want = 0o640
		}
		if entry.IsDir() {
			want |= want & 0o444 >> 2
		}
		if info.Mode().Perm() != want {
			t.Errorf("%s has the mode %v", path, info.Mode())
		}
		return nil
	}))
}
