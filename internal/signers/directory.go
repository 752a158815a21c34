package signers

import (
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/selectors"
)

func directoryOrders(ch *change.Change, id *change.Identity) (*renewal.DirectoryOrders, error) {
	if id.Spec.Place() != selectors.InDirectory {
		return nil, nil
	}
	d, err := ch.Directory(id.Spec.Domain)
	if err != nil {
		return nil, err
	}
	orders := &renewal.DirectoryOrders{Origin: d.Origin}
	for _, key := range id.Keys {
		if key.Live() && key.Custody == selectors.Remote {
			orders.Listed, orders.Sign = append(orders.Listed, key.Public), append(orders.Sign, d.Wanted(key.Public, ch.Now)...)
		}
	}
	return orders, nil
}

// takeSignatures also brings the directory in line with the identity's keys, so that the orders ask for what it now needs.
func takeSignatures(ch *change.Change, id *change.Identity, signatures []directory.Signature) error {
	const most = 16 // each costs a verification, inside the transaction
	if id.Spec.Place() != selectors.InDirectory {
		return nil
	}
	d, err := ch.Directory(id.Spec.Domain)
	if err != nil {
		return err
	}
	for _, signature := range signatures[:min(len(signatures), most)] {
		d.Take(signature, ch.Now)
	}
	return ch.UpdateDirectory(d)
}
