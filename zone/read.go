package zone

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/miekg/dns"
)

// Record is one record of class IN, and the place where it was written.
type Record struct {
	Name Name
	Type uint16
	TTL  uint32 // as written; Group settles an RRset whose records disagree
	Data []byte // RDATA, in canonical form unless Options.KeepCase is set
	File string
	Line int // where the record starts
}

// Problem is a part of a master file that could not be read.
type Problem struct {
	File    string
	Line    int
	Message string
	Hint    string // how to fix it; may be empty
}

func (p Problem) Error() string {
	return fmt.Sprintf("%s:%d: %s", p.File, p.Line, p.Message)
}

// Comment is the text after a semicolon.
type Comment struct {
	File string
	Line int // where the record that it stands in starts, or its own line
	Text string
	// AfterBareText is set when the comment follows a field that has no quotes,
	// where the semicolon may have been meant as data.
	AfterBareText bool
}

// File is what a master file holds, with the files that it includes.
type File struct {
	Path     string
	Origin   Name     // empty only when there is a Problem that says so
	Records  []Record // in the order written
	Problems []Problem
	Comments []Comment
}

// Options are the settings of a read. The zero value is ready to use.
type Options struct {
	// Origin is the zone's name. Without it, the name comes from the first
	// $ORIGIN, from an absolute SOA owner, or from the file's name.
	Origin Name
	// IncludeDirs are folder trees that $INCLUDE may read, beside the file's own.
	IncludeDirs []string
	// KeepCase leaves the names inside RDATA in the letter case that they were written in.
	KeepCase bool
	// Progress, if set, is called now and then with the records so far. Other goroutines may go on
	// reading those, and none may change them. It starts over if the file has to be read again.
	Progress func([]Record)
}

// ReadFile reads a master file (RFC 1035 §5) the way BIND does. It goes on after
// a syntax error: every line yields its records or a Problem, so check
// File.Problems. The error is only for a file that cannot be read at all.
func ReadFile(path string, options Options) (*File, error) {
	r := newReader(path, filepath.Dir(path), options)
	if err := r.readPath(path); err != nil {
		return nil, err
	}
	if r.betterOrigin != "" && r.size > 0 {
		options.Origin = r.betterOrigin
		return ReadFile(path, options)
	}
	return r.finish(), nil
}

// Read is ReadFile for a stream, which goes by name in positions. $INCLUDE
// reads only from options.IncludeDirs, and starts from the first of them.
func Read(text io.Reader, name string, options Options) (*File, error) {
	r := newReader(name, "", options)
	if err := r.readStream(text, name); err != nil {
		return nil, err
	}
	return r.finish(), nil
}

// reader holds what lasts from one line of a master file to the next.
type reader struct {
	file    *File
	dirs    []string // where $INCLUDE may read; the first anchors relative paths
	size    int64    // of the main file, when it is a regular one
	open    []os.FileInfo
	path    string // of the file being read
	line    int
	include int // how many files were included
	made    int // how many records $GENERATE made

	origin       []byte // in wire form and the file's letter case; nil until known
	guessed      bool   // File.Origin comes from the file's name
	inferred     bool   // File.Origin comes from $ORIGIN
	betterOrigin Name   // an absolute SOA owner that came after the guess
	owner        Name
	ownerBroken  bool // the last owner did not parse

	progress func([]Record)
	keepCase bool
	scanner  scanner
	ttl      ttlState
	scratch  []byte
	data     []byte          // the block that RDATA is cut from
	names    strings.Builder // the block that names are cut from
}

func newReader(path, dir string, options Options) *reader {
	r := &reader{file: &File{Path: path, Origin: options.Origin}, keepCase: options.KeepCase, progress: options.Progress}
	if dir != "" {
		r.dirs = append(r.dirs, dir)
	}
	r.dirs = append(r.dirs, options.IncludeDirs...)
	if options.Origin != "" {
		r.origin = []byte(options.Origin)
	}
	return r
}

func (r *reader) readPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if info.IsDir() {
		return fmt.Errorf("%s is a folder, not a zone file", path)
	}
	if len(r.open) == 0 && info.Mode().IsRegular() {
		r.size = info.Size()
	}
	r.open = append(r.open, info)
	defer func() { r.open = r.open[:len(r.open)-1] }()
	return r.readStream(file, path)
}

func (r *reader) readStream(text io.Reader, path string) error {
	lex := newLexer(text)
	// After an unclosed quote or bracket, indented lines may be that record's remains.
	remains := false
	for lex.next() {
		r.path, r.line = path, lex.start
		for _, comment := range lex.comments {
			r.file.Comments = append(r.file.Comments, Comment{path, r.line, string(comment.text), comment.afterBareText})
		}
		if lex.fault == nil && len(lex.tokens) == 0 {
			continue
		}
		problem := lex.fault
		if problem == nil {
			problem = r.entry(lex.tokens, lex.indented)
		} else if !lex.indented && len(lex.tokens) > 0 {
			_ = r.setOwner(lex.tokens[0]) // the line already has its Problem
		}
		remains = remains && lex.indented && problem != nil
		if problem != nil && !remains {
			r.report(problem)
		}
		remains = remains || lex.fault != nil
		r.reserve(lex.offset())
	}
	if lex.err != nil && !errors.Is(lex.err, io.EOF) {
		return fmt.Errorf("read %s: %w", path, lex.err)
	}
	return nil
}

// reserve makes room for a large file's records in one step, judging by its start.
func (r *reader) reserve(offset int64) {
	const sample = 4096
	records := r.file.Records
	if len(records) == sample && len(r.open) == 1 && r.made == 0 && r.include == 0 {
		if want := int(r.size * sample / offset * 21 / 20); want > cap(records) {
			r.file.Records = append(make([]Record, 0, want), records...)
		}
	}
}

// fault is a Problem that still lacks its place.
type fault struct{ message, hint string }

func (r *reader) report(f *fault) {
	// Once is enough: every relative name would say the same.
	if f == errNoOrigin {
		for _, earlier := range r.file.Problems {
			if earlier.Message == f.message {
				return
			}
		}
	}
	r.file.Problems = append(r.file.Problems, Problem{r.path, r.line, f.message, f.hint})
}

var errNoOrigin = &fault{"the zone's name is unknown, so relative names cannot be read", "give the origin, or start the file with a line such as $ORIGIN example.com."}

// needOrigin falls back on the file's name, at the first name that needs an origin.
func (r *reader) needOrigin() *fault {
	if r.origin != nil {
		return nil
	}
	name := originFromPath(r.file.Path)
	if name == "" {
		return errNoOrigin
	}
	r.origin = []byte(name)
	if r.file.Origin == "" {
		r.file.Origin, r.guessed = name, true
	}
	return nil
}

// originFromPath reads names such as example.com.zone and db.example.com.
func originFromPath(path string) Name {
	base := strings.ToLower(filepath.Base(path))
	name := base
	for _, suffix := range []string{".txt", ".signed", ".axfr", ".zone", ".db", ".dns", ".hosts", ".bind"} {
		if rest, ok := strings.CutSuffix(name, suffix); ok {
			if name = rest; suffix != ".txt" && suffix != ".signed" {
				break
			}
		}
	}
	if name == base || strings.HasSuffix(base, ".signed") {
		name = strings.TrimPrefix(name, "db.")
	}
	if name == base && !strings.Contains(name, ".") || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_.") != "" {
		return ""
	}
	origin, _ := ParseName(name) // empty when it is no name
	return origin
}

func (r *reader) finish() *File {
	file := r.file
	if r.inferred {
		file.Origin = apexBelow(file.Origin, file.Records)
	}
	if file.Origin == "" {
		file.Origin = originFromPath(file.Path)
	}
	if file.Origin == "" {
		r.path, r.line = file.Path, 1
		r.report(errNoOrigin)
	}
	return file
}

// apexBelow finds the zone of a file that starts with "$ORIGIN ." or the
// parent's name, as BIND's own dumps do.
func apexBelow(origin Name, records []Record) Name {
	apex := origin
	for i := range records {
		record := &records[i]
		if record.Name == origin {
			return origin
		}
		if record.Type == dns.TypeSOA && apex == origin && record.Name.Within(origin) {
			apex = record.Name
		}
	}
	return apex
}
