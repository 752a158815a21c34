package proof

import "container/heap"

// shares tracks how much of a bounded store each registered domain holds. The
// domain that holds the most gives way, so a flood pushes out only its own.
type shares[T any] struct {
	byDomain map[string]*share[T]
	bySize   bySize[T]
}

type share[T any] struct {
	domain      string
	size, index int
	held        T
}

// of gives a domain's share, which is empty if it is new.
func (s *shares[T]) of(domain string) *share[T] {
	found := s.byDomain[domain]
	if found == nil {
		if s.byDomain == nil {
			s.byDomain = map[string]*share[T]{}
		}
		found = &share[T]{domain: domain}
		s.byDomain[domain] = found
		heap.Push(&s.bySize, found)
	}
	return found
}

func (s *shares[T]) grow(one *share[T], by int) {
	one.size += by
	heap.Fix(&s.bySize, one.index)
}

func (s *shares[T]) largest() *share[T] { return s.bySize[0] }

func (s *shares[T]) drop(one *share[T]) {
	delete(s.byDomain, one.domain)
	heap.Remove(&s.bySize, one.index)
}

type bySize[T any] []*share[T]

func (h bySize[T]) Len() int           { return len(h) }
func (h bySize[T]) Less(i, j int) bool { return h[i].size > h[j].size }

func (h bySize[T]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *bySize[T]) Push(x any) {
	one := x.(*share[T])
	one.index, *h = len(*h), append(*h, one)
}

func (h *bySize[T]) Pop() any {
	last := len(*h) - 1
	one := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return one
}
