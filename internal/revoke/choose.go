package revoke

import (
	"context"
	"fmt"
	"slices"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/zone"
)

// Choice is what a request names.
type Choice struct {
	Names []zone.Name

	unmanaged []unmanaged
}

func (k *Revoker) choose(ctx context.Context, request Request) (choice *Choice, err error) {
	choice = &Choice{}
	if !request.Unmanaged {
		choice.Names, err = match.Names(ctx, k.state.Store(), request.Scope, request.Patterns)
		return choice, err
	}
	for _, text := range request.Patterns {
		if match.IsGlob(text) {
			return nil, fault.Input(fmt.Errorf("--unmanaged takes full names, not a pattern such as %q", text), "`keyzone import` lists a zone's identity records")
		}
		name, err := config.ParseName(text)
		if err != nil {
			return nil, fault.Input(err, "")
		}
		if !slices.Contains(choice.Names, name) {
			choice.Names = append(choice.Names, name)
		}
	}
	session := k.publisher.Begin(publish.Options{})
	for _, name := range choice.Names {
		found, err := k.findUnmanaged(ctx, session, name)
		if err != nil {
			return nil, err
		}
		choice.unmanaged = append(choice.unmanaged, found)
	}
	return choice, nil
}
