package controller

import (
	"context"
	"fmt"

	"github.com/keyzone/keyzone/internal/store"
)

// send hands a zone's pending RRsets to its provider.
func (c *Controller) send(_ context.Context, z *store.Zone, _ bool) error {
	if z.Config.Served() {
		return nil
	}
	return fmt.Errorf("this version cannot publish through %s", z.Config.Provider.Type)
}
