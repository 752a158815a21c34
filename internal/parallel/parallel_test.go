package parallel

import (
	"errors"
	"slices"
	"testing"
)

func TestEachIndexIsWorkedOnOnce(t *testing.T) {
	for _, count := range []int{0, 1, 3, 1001} {
		done := make([]int, count)
		if err := Each(count, func(i int) error { done[i]++; return nil }); err != nil || !slices.Equal(done, slices.Repeat([]int{1}, count)) {
			t.Errorf("of %d: %v, %v", count, done, err)
		}
	}
}

func TestALaterSuccessHidesNoError(t *testing.T) {
	errs := make([]error, 1000)
	errs[0] = errors.New("broken")
	if err := Each(len(errs), func(i int) error { return errs[i] }); !errors.Is(err, errs[0]) {
		t.Fatal(err)
	}
}
