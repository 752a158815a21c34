// Package layout holds the rules of docs/architecture.md on which package may import which.
package layout

import (
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const internal = "github.com/keyzone/keyzone/internal/"

// rows begins at the top. A package that is in none is a helper, which may import the ground.
var rows = [][]string{
	{"statetest"},
	{"cli"},
	{"serve", "proofcli"},
	{"web", "public", "gateway", "remote", "signproxy"},
	{"page"},
	{"signers", "probe", "plan", "revoke", "rotate", "signfile", "fleet", "backup", "masterkey", "status", "registry"},
	{"schedule"},
	{"publish", "observe", "delivery", "wellknown"},
	{"state", "declare", "exposure"},
	{"change"},
	{"store"},
	{"keystore", "config"},
}

func rowOf(name string) int {
	return slices.IndexFunc(rows, func(row []string) bool { return slices.Contains(row, name) })
}

// source is one package, without its tests.
type source struct {
	files   []*ast.File
	imports []string
	lines   int
}

func readInternal(t *testing.T) map[string]*source {
	t.Helper()
	paths, err := filepath.Glob("../../internal/*/*.go")
	if err != nil || len(paths) == 0 {
		t.Fatal("found no source:", err)
	}
	all := map[string]*source{}
	for _, path := range slices.DeleteFunc(paths, func(path string) bool { return strings.HasSuffix(path, "_test.go") }) {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, text, 0)
		if err != nil {
			t.Fatal(err)
		}
		name := filepath.Base(filepath.Dir(path))
		if all[name] == nil {
			all[name] = &source{}
		}
		s := all[name]
		s.files, s.lines = append(s.files, file), s.lines+strings.Count(string(text), "\n")
		for _, spec := range file.Imports {
			s.imports = append(s.imports, strings.Trim(spec.Path.Value, `"`))
		}
	}
	return all
}

func TestEachPackageImportsOnlyFromTheRowsBelow(t *testing.T) {
	for name, s := range readInternal(t) {
		row := rowOf(name)
		if row < 0 {
			row = rowOf("change")
		}
		for _, path := range s.imports {
			if imported, ok := strings.CutPrefix(path, internal); ok && rowOf(imported) >= 0 && rowOf(imported) <= row {
				t.Errorf("%s imports %s, which is not below it; a new package that is no helper needs a row", name, imported)
			}
		}
	}
}

func TestNoPackageOutgrowsItsRoom(t *testing.T) {
	for name, s := range readInternal(t) {
		if s.lines > 4200 {
			t.Errorf("%s has %d lines; split it", name, s.lines)
		}
	}
}

func TestATransactionReachesNoNetworkProgramOrClock(t *testing.T) {
	s := readInternal(t)["change"]
	for _, path := range s.imports {
		name := strings.TrimPrefix(strings.TrimPrefix(path, internal), "github.com/keyzone/keyzone/")
		if first, _, _ := strings.Cut(name, "/"); slices.Contains([]string{"net", "os", "syscall", "providers", "authserver", "query", "fetch", "command", "keyfolder"}, first) {
			t.Errorf("change imports %s", path)
		}
	}
	for _, file := range s.files {
		ast.Inspect(file, func(node ast.Node) bool {
			if use, ok := node.(*ast.SelectorExpr); ok {
				if from, ok := use.X.(*ast.Ident); ok && slices.Contains(outside[from.Name], use.Sel.Name) {
					t.Errorf("change uses %s.%s", from.Name, use.Sel.Name)
				}
			}
			return true
		})
	}
}

// outside holds what would reach the clock or the network through a package that change needs for its types.
var outside = map[string][]string{
	"time": {"Now", "Since", "Until", "Sleep", "After", "AfterFunc", "Tick", "NewTimer", "NewTicker"},
	"dns":  {"Client", "Conn", "Dial", "DialTimeout", "Exchange", "ExchangeContext", "Server", "Transfer", "ListenAndServe"},
}
