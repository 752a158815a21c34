package authserver

import (
	"bytes"
	"encoding/binary"
	"slices"
)

const (
	// pageSize trades the bytes that a change copies against the overhead of a page.
	pageSize = 4096
	// childWeight keeps inner pages narrow, since each change rewrites one per level.
	childWeight = 48
)

// page is a node of an immutable B+ tree. A change copies the pages on its path
// and shares the rest, so readers need no lock and a version is one pointer.
// No page is empty; nil is the empty tree.
type page struct {
	entries  []byte  // each: key length, key, value
	starts   []byte  // each: an offset into entries; shares their allocation
	children []*page // nil in a leaf; key i is the first key below child i
}

// entry is one item of a page. As an edit, an entry with no value deletes its key.
type entry struct {
	key, value []byte
	child      *page
}

func compareEntries(a, b entry) int { return bytes.Compare(a.key, b.key) }

func (e entry) weight() int {
	if e.child != nil {
		return len(e.key) + childWeight
	}
	return 4 + len(e.key) + len(e.value)
}

func (p *page) len() int  { return len(p.starts) / 2 }
func (p *page) size() int { return len(p.entries) + len(p.starts) + len(p.children)*childWeight }

func (p *page) start(i int) int { return int(binary.LittleEndian.Uint16(p.starts[2*i:])) }

func (p *page) key(i int) []byte {
	rest := p.entries[p.start(i):]
	return rest[2 : 2+binary.LittleEndian.Uint16(rest)]
}

func (p *page) entry(i int) entry {
	key := p.key(i)
	if p.children != nil {
		return entry{key: key, child: p.children[i]}
	}
	end := len(p.entries)
	if i+1 < p.len() {
		end = p.start(i + 1)
	}
	return entry{key: key, value: p.entries[p.start(i)+2+len(key) : end]}
}

func (p *page) appendEntries(list []entry) []entry {
	for i := range p.len() {
		list = append(list, p.entry(i))
	}
	return list
}

// rank counts the page's keys that are at most key.
func (p *page) rank(key []byte) int {
	low, high := 0, p.len()
	for low < high {
		if middle := (low + high) / 2; bytes.Compare(p.key(middle), key) <= 0 {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low
}

// floor gives the last entry whose key is at most key, or the zero entry.
func (p *page) floor(key []byte) entry {
	for p != nil {
		i := p.rank(key) - 1
		if i < 0 {
			break
		}
		if p.children == nil {
			return p.entry(i)
		}
		p = p.children[i]
	}
	return entry{}
}

// after finds the first entry whose key is above key. The leaf is nil if there is none.
func (p *page) after(key []byte) (leaf *page, i int) {
	if p == nil {
		return nil, 0
	}
	var next *page
	for p.children != nil {
		i = max(p.rank(key), 1)
		if i < len(p.children) {
			next = p.children[i]
		}
		p = p.children[i-1]
	}
	if i = p.rank(key); i < p.len() {
		return p, i
	}
	for next != nil && next.children != nil {
		next = next.children[0]
	}
	return next, 0
}

// walk visits the entries in order, until visit fails.
func (p *page) walk(visit func(entry) error) (err error) {
	for i := 0; p != nil && i < p.len() && err == nil; i++ {
		if p.children != nil {
			err = p.children[i].walk(visit)
		} else {
			err = visit(p.entry(i))
		}
	}
	return err
}

// edited gives the tree after edits, which are sorted and name no key twice.
func (p *page) edited(edits []entry) *page {
	if len(edits) == 0 {
		return p
	}
	if p == nil {
		p = &page{}
	}
	return rootOf(p.rewrite(edits))
}

// rewrite gives the pages, of p's height, that replace p.
func (p *page) rewrite(edits []entry) []*page {
	if p.children == nil {
		return p.rewriteLeaf(edits)
	}
	list := make([]entry, 0, p.len()+1)
	for i, child := range p.children {
		count := len(edits)
		if count > 0 && i+1 < p.len() {
			count, _ = slices.BinarySearchFunc(edits, p.entry(i+1), compareEntries)
		}
		if count == 0 {
			list = append(list, p.entry(i))
			continue
		}
		for _, fresh := range child.rewrite(edits[:count]) {
			list = appendChild(list, fresh)
		}
		edits = edits[count:]
	}
	return paginate(list)
}

func (p *page) rewriteLeaf(edits []entry) []*page {
	list := make([]entry, 0, p.len()+len(edits))
	i := 0
	for _, edit := range edits {
		for end := p.rank(edit.key); i < end; i++ {
			if old := p.entry(i); !bytes.Equal(old.key, edit.key) {
				list = append(list, old)
			}
		}
		if edit.value != nil {
			list = append(list, edit)
		}
	}
	for ; i < p.len(); i++ {
		list = append(list, p.entry(i))
	}
	return paginate(list)
}

// appendChild folds a page that has shrunk into its left neighbour, so that
// removals leave no trail of tiny pages.
func appendChild(list []entry, child *page) []entry {
	pages := []*page{child}
	if last := len(list) - 1; last >= 0 && child.size() < pageSize/4 {
		pages = paginate(child.appendEntries(list[last].child.appendEntries(nil)))
		list = list[:last]
	}
	for _, p := range pages {
		list = append(list, entry{key: p.key(0), child: p})
	}
	return list
}

// paginate copies entries into pages of about equal size.
func paginate(list []entry) []*page {
	left := 0
	for _, e := range list {
		left += e.weight()
	}
	var pages []*page
	for len(list) > 0 {
		share := left / ((left + pageSize - 1) / pageSize)
		count, weight := 1, list[0].weight()
		for count < len(list) && weight < share && weight+list[count].weight() <= pageSize {
			weight += list[count].weight()
			count++
		}
		pages = append(pages, newPage(list[:count]))
		list, left = list[count:], left-weight
	}
	return pages
}

func newPage(list []entry) *page {
	size := 0
	for _, e := range list {
		size += 2 + len(e.key) + len(e.value)
	}
	memory := make([]byte, size+2*len(list))
	p := &page{entries: memory[:0:size], starts: memory[size:size]}
	if list[0].child != nil {
		p.children = make([]*page, 0, len(list))
	}
	for _, e := range list {
		p.add(e)
	}
	return p
}

// add appends to a page that no reader has seen yet.
func (p *page) add(e entry) {
	p.starts = binary.LittleEndian.AppendUint16(p.starts, uint16(len(p.entries)))
	p.entries = binary.LittleEndian.AppendUint16(p.entries, uint16(len(e.key)))
	p.entries = append(append(p.entries, e.key...), e.value...)
	if e.child != nil {
		p.children = append(p.children, e.child)
	}
}

// rootOf builds the levels above pages of one height.
func rootOf(pages []*page) *page {
	if len(pages) == 0 {
		return nil
	}
	for len(pages) > 1 {
		list := make([]entry, len(pages))
		for i, p := range pages {
			list[i] = entry{key: p.key(0), child: p}
		}
		pages = paginate(list)
	}
	root := pages[0]
	for len(root.children) == 1 {
		root = root.children[0]
	}
	return root
}
