package web

import (
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
)

// No seed is signed for this token, so whatever gets past its checks is a forgery.
func FuzzDeviceEnrolment(f *testing.F) {
	const start = `{"domain": "example.com", "agents": [{"name": "a", "public_key": "Y92UEMS9q0khOJJF8vD5xjwPSLqw3b2yrxsfVJ1xiYE"`
	f.Add(start + `, "asn": [1], "ip": ["::/0"], "mac": "virtual"}]}`)
	f.Add(start + `, "proof": "` + strings.Repeat("A", 86) + `=="}]}`)
	// With a key of small order, this signature would hold for every message.
	f.Add(`{"domain": "example.com", "agents": [{"name": "a", "public_key": "AQ` + strings.Repeat("A", 41) + `", "proof": "AQ` + strings.Repeat("A", 84) + `"}]}`)
	f.Fuzz(func(t *testing.T, body string) {
		request, err := decodeBody[enrollRequest](strings.NewReader(body))
		domain, badDomain := config.ParseName(request.Domain)
		if err != nil || badDomain != nil {
			return
		}
		device := &call{token: &store.Token{Device: true, Names: config.Everything()}, bearer: "kz_device_secret"}
		if devices, _, _ := request.devices(device, domain); len(devices) > 0 {
			t.Fatalf("%s passes with no proof", body)
		}
	})
}
