package selectors

import "slices"

// ShareSecret gives the live keys of an agent with RKDF the tag of one shared secret. That stays through
// rotations, so a receiver is given it once. Whoever had a revoked key had the secret too, so it then takes a new one.
// It reports whether it has called newTag.
func (id *Identity) ShareSecret(newTag func() string) (fresh bool) {
	tag := ""
	for _, key := range id.Keys {
		ended := func(other Key) bool { return other.State == Revoked && other.SecretTag == key.SecretTag }
		if id.Spec.RKDF && key.Live() && key.SecretTag != "" && !slices.ContainsFunc(id.Keys, ended) {
			tag = key.SecretTag
		}
	}
	for i := range id.Keys {
		if key := &id.Keys[i]; key.Live() {
			if id.Spec.RKDF && tag == "" {
				tag, fresh = newTag(), true
			}
			key.SecretTag = tag
		}
	}
	return fresh
}
