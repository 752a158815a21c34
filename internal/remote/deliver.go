package remote

import (
	"bytes"
	"cmp"
	"context"
	"fmt"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fields"
	"github.com/keyzone/keyzone/internal/handover"
	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
)

// choose joins this machine's choices with the controller's. The controller never names a folder or a command.
func choose(dir string, own, declared selectors.Delivery) selectors.Delivery {
	return selectors.Delivery{
		Dir: dir, Run: own.Run, Format: cmp.Or(own.Format, declared.Format), Domains: declared.Domains,
		Owner: cmp.Or(own.Owner, declared.Owner), Group: cmp.Or(own.Group, declared.Group), Mode: cmp.Or(own.Mode, declared.Mode),
	}
}

// folder goes by where the folder is now, which a mount or a move can change.
func (r *run) folder(to selectors.Delivery) keyfolder.Folder {
	to.Dir = r.Dir
	return keyfolder.Folder{Delivery: to}
}

func describe(key keyfolder.Info) string {
	return fmt.Sprintf("%s key %.16s at %s", key.Algorithm, records.PublicKey{Bytes: key.PublicKey}.Fingerprint(), key.Record)
}

// checkOrders keeps a controller from reaching beyond the identity's own files and lines.
func (r *run) checkOrders(want *given) error {
	info := want.Info
	if info.Identity != r.identity || info.PKCS11 != nil {
		return fmt.Errorf("the controller describes the key of %q", info.Identity)
	}
	if want.To.Format != "" {
		if _, err := config.ParseLabel(records.ProtocolDKIM, info.Label); err != nil {
			return err
		}
	}
	return config.CheckDelivery(info.Protocol, info.Domain, want.To)
}

// deliver brings the folder in line with the orders, unless it is.
func (r *run) deliver(ctx context.Context, orders renewal.Orders, private []byte) error {
	want := &given{Info: *orders.Sign, To: choose(r.Dir, r.Choices, orders.Deliver), Done: true}
	if want.To.Format != "" {
		want.Kept = orders.Kept
	}
	to := r.folder(want.To)
	// Without tables, a command may be meant to take the files away.
	if r.Signing && r.Given != nil && len(fields.Differing(want, r.Given)) == 0 && (len(to.Run) > 0 && to.Format == "" || !to.Lacks(r.identity)) {
		return nil
	}
	if err := r.checkOrders(want); err != nil {
		return err
	}
	if r.Given == nil {
		r.Given = &given{Info: want.Info, To: want.To}
	}
	change := handover.Switch{To: to, From: r.folder(r.Given.To), Key: &keyfolder.Key{Info: want.Info, Private: private}, Kept: want.Kept, WorkDir: r.Dir}
	if !orders.Active && r.Signing && holds(r.Key, r.Given.Info.PublicKey) && !holds(r.Key, want.Info.PublicKey) {
		change.Fallback = &keyfolder.Key{Info: r.Given.Info, Private: r.Key}
	}
	r.Given.Done = false
	if err := r.save(); err != nil {
		return err
	}
	if err := change.Do(ctx); err != nil {
		return err
	}
	if err := to.Unreachable(); err != nil {
		r.Note(r.identity, "warning: "+err.Error())
	}
	if r.Given = want; !orders.Active || !r.Signing {
		if orders.Directory != nil && !bytes.Equal(r.Key, private) {
			r.Former = append(r.Former, r.Key)
		}
		r.Key, r.Next, r.Signing = private, nil, true
		r.Note(r.identity, "signs with the "+describe(want.Info))
	}
	return r.save()
}

// withdraw empties the folder, and tells the command.
func (r *run) withdraw(ctx context.Context, ending renewal.Ending) error {
	if r.Given == nil {
		return nil
	}
	folder, event := r.folder(r.Given.To), handover.Removed
	if ending == renewal.Revoked {
		event = handover.Revoked
	}
	if err := folder.Remove(r.identity, nil); err != nil {
		return err
	}
	if err := handover.Tell(ctx, folder, r.Given.Info, event, r.Dir); err != nil {
		return fmt.Errorf("its key is out of the folder, but the command failed: %w", err)
	}
	r.Given = nil
	return r.save()
}
