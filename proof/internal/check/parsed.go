package check

import lru "github.com/hashicorp/golang-lru/v2"

// Remember gives a parse that keeps its latest good results, which callers must
// not change. Checking a record's key costs a good part of what a signature does.
func Remember[T any](parse func(string) (T, error)) func(string) (T, error) {
	const records, longest = 4096, 1024
	parsed, _ := lru.New[string, T](records) // it fails only for a size below 1
	return func(text string) (T, error) {
		if record, ok := parsed.Get(text); ok {
			return record, nil
		}
		record, err := parse(text)
		if err == nil && len(text) <= longest {
			parsed.Add(text, record)
		}
		return record, err
	}
}
