package lint

import (
	"testing"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

func FuzzNoMCPRecordIsPassedOver(f *testing.F) {
	for _, text := range []string{"v=MCPv1; k=ed25519", "k=ed25519; p==; V = m\tc p", "v=\u00a0MCP "} {
		f.Add(zone.PackTXT(text))
	}
	f.Add([]byte("\x03v=M\x04CPv1"))
	f.Fuzz(func(t *testing.T, rdata []byte) {
		if len(rdata) > 0 && records.ClaimsMCP(zone.JoinTXT(rdata)) && !mayBeMCP(rdata) {
			t.Errorf("%q is passed over", rdata)
		}
	})
}
