package config

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
)

// Limits that keep a hostile file from using up memory.
const (
	maxDepth   = 32
	maxAliased = 2_000_000 // values that aliases may stand for, in all
)

type kind int

const (
	null kind = iota
	scalar
	list
	mapping
)

// node is a YAML value. A scalar stays as it was written, so that YAML's
// guesses cannot turn the selector 007 into 7, or no into false.
type node struct {
	kind   kind
	text   string
	keys   []*node // of a mapping
	values []*node // of a mapping or a list
	at     Position
	size   int
}

type treeBuilder struct {
	file    string
	anchors map[string]*node
	aliased int
}

func parseTree(file string, text []byte) (*node, error) {
	b := &treeBuilder{file: file, anchors: map[string]*node{}}
	text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	if err := b.checkText(text); err != nil {
		return nil, err
	}
	tokens := lexer.Tokenize(string(text))
	if err := b.checkDepth(tokens); err != nil {
		return nil, err
	}
	parsed, err := parser.Parse(tokens, 0, parser.AllowDuplicateMapKey())
	if syntax, ok := errors.AsType[yaml.Error](err); ok {
		// The library's own text quotes the lines around the error, and one may hold a secret.
		return nil, b.position(syntax.GetToken()).Blame(errors.New(syntax.GetMessage()),
			"this is not valid YAML: indent with spaces, and quote values that hold `:`, `#`, `*` or `${`")
	}
	if err != nil {
		return nil, Position{file, 1, 1}.Blame(err, "")
	}
	documents := slices.DeleteFunc(parsed.Docs, func(doc *ast.DocumentNode) bool {
		return doc.Body == nil || doc.Body.Type() == ast.DirectiveType
	})
	switch len(documents) {
	case 0:
		return &node{at: Position{file, 1, 1}}, nil
	case 1:
		return b.build(documents[0].Body, 0)
	}
	return nil, b.position(documents[1].Body.GetToken()).Blame(errors.New("a second YAML document starts here"), "remove the `---` line, and join the two")
}

func (b *treeBuilder) checkText(text []byte) error {
	number := 0
	for line := range bytes.Lines(text) {
		if number++; !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return Position{b.file, number, 1}.Blame(errors.New("this line is not UTF-8 text"), "save the file as UTF-8")
		}
	}
	return nil
}

// checkDepth stops deep nesting before the library's parser recurses into it.
func (b *treeBuilder) checkDepth(tokens token.Tokens) error {
	const maxIndent = 8 * maxDepth
	depth := 0
	for _, t := range tokens {
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			depth++
		case token.SequenceEndType, token.MappingEndType:
			depth--
		}
		if depth > maxDepth || (t.Type == token.SequenceEntryType || t.Type == token.MappingKeyType) && t.Position.Column > maxIndent {
			return b.tooDeep(t)
		}
	}
	return nil
}

func (b *treeBuilder) tooDeep(t *token.Token) error {
	return b.position(t).Blame(fmt.Errorf("values are nested more than %d deep", maxDepth), "")
}

func (b *treeBuilder) position(t *token.Token) Position {
	if t == nil || t.Position == nil {
		return Position{b.file, 1, 1}
	}
	return Position{b.file, t.Position.Line, t.Position.Column}
}

func (b *treeBuilder) build(value ast.Node, depth int) (*node, error) {
	if value == nil {
		return &node{at: Position{b.file, 1, 1}}, nil
	}
	if depth > maxDepth {
		return nil, b.tooDeep(value.GetToken())
	}
	n := &node{at: b.position(value.GetToken()), size: 1}
	switch v := value.(type) {
	case *ast.NullNode:
		if v.GetToken().Type != token.ImplicitNullType {
			n.text = v.GetToken().Value
		}
	case *ast.LiteralNode:
		n.kind, n.text = scalar, v.Value.Value
	case *ast.StringNode:
		n.kind, n.text = scalar, v.Value
	case *ast.TagNode:
		if !strings.HasPrefix(v.Start.Value, "!!") {
			return nil, n.at.Blame(fmt.Errorf("the YAML tag %q is not supported", v.Start.Value), "quote a value that starts with `!`")
		}
		return b.build(v.Value, depth+1)
	case *ast.AnchorNode:
		anchored, err := b.build(v.Value, depth+1)
		b.anchors[v.Name.GetToken().Value] = anchored
		return anchored, err
	case *ast.AliasNode:
		return b.alias(v.Value.GetToken().Value, n.at)
	case *ast.SequenceNode:
		n.kind = list
		for _, item := range v.Values {
			built, err := b.build(item, depth+1)
			if err != nil {
				return nil, err
			}
			n.values, n.size = append(n.values, built), n.size+built.size
		}
	case *ast.MappingNode:
		return n, b.fill(n, v.Values, depth)
	case *ast.MappingValueNode:
		return n, b.fill(n, []*ast.MappingValueNode{v}, depth)
	case *ast.MappingKeyNode:
		return b.build(v.Value, depth+1)
	default:
		n.kind, n.text = scalar, value.GetToken().Value
	}
	return n, nil
}

func (b *treeBuilder) alias(name string, at Position) (*node, error) {
	anchored := b.anchors[name]
	if anchored == nil {
		return nil, at.Blame(fmt.Errorf("no anchor &%s stands before this alias", name), "quote a value that starts with `*`")
	}
	if b.aliased += anchored.size; b.aliased > maxAliased {
		return nil, at.Blame(fmt.Errorf("aliases stand for more than %d values", maxAliased), "")
	}
	return anchored, nil
}

// fill builds a mapping. Its own keys win over those merged in with `<<`.
func (b *treeBuilder) fill(n *node, pairs []*ast.MappingValueNode, depth int) error {
	n.kind = mapping
	seen := make(map[string]*node, len(pairs))
	add := func(key, value *node) {
		seen[key.text] = key
		n.keys, n.values, n.size = append(n.keys, key), append(n.values, value), n.size+value.size
	}
	var merged []*node
	for _, pair := range pairs {
		key, err := b.build(pair.Key, depth+1)
		if err != nil {
			return err
		}
		value, err := b.build(pair.Value, depth+1)
		switch {
		case err != nil:
			return err
		case pair.Key.IsMergeKey() && value.kind == list:
			merged = append(merged, value.values...)
		case pair.Key.IsMergeKey():
			merged = append(merged, value)
		case seen[key.text] != nil:
			return key.at.Blame(fmt.Errorf("%q is written twice", key.text), fmt.Sprintf("the other is on line %d", seen[key.text].at.Line))
		default:
			add(key, value)
		}
	}
	if len(n.keys) > 0 {
		n.at = n.keys[0].at
	}
	for _, source := range merged {
		if source.kind != mapping {
			return source.at.Blame(errors.New("`<<` takes a mapping"), "")
		}
		for i, key := range source.keys {
			if seen[key.text] == nil {
				add(key, source.values[i])
			}
		}
	}
	return nil
}
