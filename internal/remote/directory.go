package remote

import (
	"fmt"
	"net/url"
	"slices"

	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// signDirectory makes the signatures that the next request carries, and erases the old keys that have left the directory.
func (r *run) signDirectory(orders *renewal.DirectoryOrders) error {
	if r.signatures = nil; orders == nil {
		return nil
	}
	name, _ := zone.ParseName(r.identity)
	owner, _ := records.ClassifyIdentity(name)
	// Another host's directory could otherwise claim these keys as its own.
	if u, err := url.Parse(orders.Origin); err != nil || owner.Protocol != records.ProtocolWebBotAuth || orders.Origin != "https://"+u.Host || u.Hostname() != owner.Domain.Bare() {
		return fmt.Errorf("the controller asks to sign the directory of %q, which is not the identity's", orders.Origin)
	}
	had := len(r.Former)
	r.Former = slices.DeleteFunc(r.Former, func(private []byte) bool {
		return !slices.ContainsFunc(orders.Listed, func(public []byte) bool { return holds(private, public) })
	})
	for _, wanted := range orders.Sign {
		for _, private := range append([][]byte{r.Key, r.Next}, r.Former...) {
			if !holds(private, wanted.PublicKey) {
				continue
			}
			signer, err := keystore.ParseSigner(private)
			if err == nil {
				err = wanted.Sign(directory.Authority(orders.Origin), signer)
			}
			if r.signatures = append(r.signatures, wanted); err != nil {
				return err
			}
		}
	}
	if len(r.Former) < had {
		return r.save()
	}
	return nil
}
