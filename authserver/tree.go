package authserver

import (
	"bytes"
	"slices"
)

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
		return rootOf(paginate(slices.DeleteFunc(edits, func(e entry) bool { return e.value == nil })))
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
