package zone

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Limits on $INCLUDE, for one read.
const (
	maxIncludeDepth = 10
	maxIncludes     = 10_000
)

func (r *reader) directive(tokens []token) *fault {
	name, args := strings.ToUpper(string(tokens[0].text)), tokens[1:]
	switch {
	case name == "$TTL" && len(args) == 1:
		ttl, problem := parseTTL(args[0].text)
		if problem != nil {
			problem.message = quote(args[0].text) + " is not a TTL"
		}
		// Even a bad one counts as set, or every record below would fail too.
		r.ttl.fallback, r.ttl.hasFallback = ttl, true
		return problem
	case name == "$TTL":
		return &fault{"$TTL takes one value", "write it as $TTL 3600"}
	case name == "$ORIGIN" && len(args) == 1:
		return r.setOrigin(args[0].text)
	case name == "$ORIGIN":
		return &fault{"$ORIGIN takes one name", "write it as $ORIGIN example.com."}
	case name == "$INCLUDE" && (len(args) == 1 || len(args) == 2):
		return r.includeFile(args)
	case name == "$INCLUDE":
		return &fault{"$INCLUDE takes a file, and may take an origin", "put a path with spaces in quotes"}
	case name == "$GENERATE":
		return r.generate(args)
	}
	return &fault{"unknown directive " + quote(tokens[0].text), "the directives are $ORIGIN, $TTL, $INCLUDE and $GENERATE"}
}

func (r *reader) setOrigin(text []byte) *fault {
	if r.origin == nil && string(text) != "@" && !strings.HasSuffix(string(text), ".") {
		return &fault{"the first $ORIGIN has no final dot, so it is relative to nothing", "end it with a dot"}
	}
	origin, problem := r.appendName(nil, text)
	if problem != nil {
		return problem
	}
	r.origin = origin
	if r.file.Origin == "" {
		r.file.Origin, _ = ReadName(origin)
		r.inferred = true
	}
	return nil
}

func (r *reader) includeFile(args []token) *fault {
	if len(r.open) > maxIncludeDepth {
		return &fault{fmt.Sprintf("$INCLUDE nests more than %d deep", maxIncludeDepth), "include the files from the main one"}
	}
	if r.include++; r.include > maxIncludes {
		return &fault{fmt.Sprintf("$INCLUDE is used more than %d times", maxIncludes), "merge some of the files"}
	}
	path, problem := r.findInclude(string(args[0].text))
	if problem != nil {
		return problem
	}
	// The origin and the owner come back afterwards. $TTL does not, as in BIND.
	origin, owner, broken, from, line := r.origin, r.owner, r.ownerBroken, r.path, r.line
	if len(args) == 2 {
		inner, problem := r.appendName(nil, args[1].text)
		if problem != nil {
			return problem
		}
		origin, r.origin = r.origin, inner
	}
	err := r.readPath(path)
	if origin == nil && r.file.Origin != "" {
		origin = []byte(r.file.Origin)
	}
	r.origin, r.owner, r.ownerBroken, r.path, r.line = origin, owner, broken, from, line
	if err != nil {
		return &fault{"$INCLUDE failed: " + err.Error(), "check the file's permissions"}
	}
	return nil
}

// findInclude looks beside the main file, as BIND does when run there, and then
// beside the including file, as Knot does.
func (r *reader) findInclude(written string) (string, *fault) {
	if len(r.dirs) == 0 {
		return "", &fault{"$INCLUDE has no folder to read from", "read the zone from a file, or allow a folder with --include-dir"}
	}
	candidates := []string{written}
	if !filepath.IsAbs(written) {
		candidates = []string{filepath.Join(r.dirs[0], written)}
		if len(r.open) > 0 {
			candidates = append(candidates, filepath.Join(filepath.Dir(r.path), written))
		}
	}
	outside := &fault{fmt.Sprintf("$INCLUDE %q leads out of the zone file's folder", written), "move the file in, or allow its folder with --include-dir"}
	problem := outside
	for _, path := range candidates {
		// The written path is judged first, so that nothing is learnt about files outside.
		if !r.allows(path, filepath.Abs) {
			continue
		}
		info, err := os.Stat(path)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			problem = &fault{fmt.Sprintf("$INCLUDE %q does not exist", written), "a relative path starts at the main zone file's folder"}
		case err != nil:
			return "", &fault{"$INCLUDE failed: " + err.Error(), "check the file's permissions"}
		case !r.allows(path, realPath):
			return "", outside
		case !info.Mode().IsRegular():
			return "", &fault{fmt.Sprintf("$INCLUDE %q is not a regular file", written), "name a zone file"}
		case slices.ContainsFunc(r.open, func(open os.FileInfo) bool { return os.SameFile(open, info) }):
			return "", &fault{fmt.Sprintf("$INCLUDE %q is a loop: that file is already being read", written), "remove this line"}
		default:
			return path, nil
		}
	}
	return "", problem
}

func realPath(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

func (r *reader) allows(path string, resolve func(string) (string, error)) bool {
	path, err := resolve(path)
	return err == nil && slices.ContainsFunc(r.dirs, func(dir string) bool {
		dir, err := resolve(dir)
		if err != nil {
			return false
		}
		relative, err := filepath.Rel(dir, path)
		return err == nil && filepath.IsLocal(relative)
	})
}
