package selectors

import (
	"fmt"
	"testing"
)

func TestASecretOutlastsRotationsAndNoRevocation(t *testing.T) {
	id, made := &Identity{Spec: Spec{RKDF: true}, Keys: []Key{{State: Active}}}, 0
	want := func(tags string) {
		t.Helper()
		id.ShareSecret(func() string { made++; return fmt.Sprint(made) })
		got := ""
		for _, key := range id.Keys {
			got += key.SecretTag + ","
		}
		if got != tags {
			t.Fatalf("want the tags %s, got %s", tags, got)
		}
	}
	want("1,")
	id.Keys = append(id.Keys, Key{State: Pending})
	want("1,1,")
	id.Keys[0].State = Revoked
	want("1,2,")
	want("1,2,")
	id.Spec.RKDF = false
	want("1,,")
	id.Spec.RKDF = true
	want("1,3,")
}
