package match_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/statetest"
)

func TestWhatAPatternNames(t *testing.T) {
	s := statetest.New(t)
	s.Apply("zones: {example.com: {nameservers: [ns.test]}}\ndomains: {example.com: {saip: {agents: {twin: {}, c-1: {}}}, uasi: {keys: {twin: {labels: dated}}}}}")
	all, uasi := config.Everything(), config.Scope{"*._uasi.example.com"}
	for _, test := range []struct {
		scope          config.Scope
		patterns, want string
	}{
		{all, "C-1 c-1._saip.example.com.", "[c-1._saip.example.com.] <nil>"},
		{all, "twin-20270101._uasi.example.com", "[twin._uasi.example.com.] <nil>"},
		{all, "*._saip.example.com", "[c-1._saip.example.com. twin._saip.example.com.] <nil>"},
		{all, "twin", "twin._saip.example.com, twin._uasi.example.com"},
		{all, "c-1 nobody*", `no identity matches "nobody*"`},
		{all, "c_1", `no identity matches "c_1"`},
		{uasi, "twin", "[twin._uasi.example.com.] <nil>"},
		{uasi, "c-1", `no identity matches "c-1"`},
	} {
		names, err := match.Names(t.Context(), s.State.Store(), test.scope, strings.Fields(test.patterns))
		statetest.Want(t, fmt.Sprint(names, err), test.want)
	}
}
