package check

import (
	"fmt"
	"strings"
	"testing"
)

func TestTagsAreFoundByTheirWholeNameAndAreBounded(t *testing.T) {
	field := ""
	for i := range maxTags {
		field += fmt.Sprintf("t%d =\t%d ;", i, i)
	}
	tags, err := ParseTags(field, false)
	if err != nil || tags.Get("t1") != "1" || tags.Get("t12") != "12" || tags.Has("t") {
		t.Errorf("got %v, %v", tags, err)
	}
	for more, want := range map[string]string{"t0=": "stands twice", "u=": "more than 64 tags"} {
		if _, err := ParseTags(field+more, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v", more, err)
		}
	}
}
