package httpproof_test

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
)

// fixedDNS stands in for DNS. A real server leaves Resolver unset, or uses proof.NewResolver.
type fixedDNS map[string][]string

func (d fixedDNS) LookupTXT(_ context.Context, name string) (proof.Answer, error) {
	return proof.Answer{Values: d[name], Security: proof.Secure}, nil
}

func ExampleTransport() {
	server := httptest.NewTLSServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println(strings.Split(r.Header.Get("UASI-Signature"), "; ")[:4])
	}))
	defer server.Close()

	// With httpproof.Folder("keys/webhooks") as Keys, the client follows keyzone's rotations.
	_, private, _ := ed25519.GenerateKey(nil)
	client := &http.Client{Transport: &httpproof.Transport{
		Keys: httpproof.Key{Record: "webhooks._uasi.example.com", Signer: private},
		Base: server.Client().Transport,
	}}
	response, err := client.Post(server.URL+"/orders", "application/json", strings.NewReader(`{"id": 7}`))
	if err != nil {
		log.Fatal(err)
	}
	defer response.Body.Close()
	// Output: [v=1 a=ed25519-sha256 d=example.com s=webhooks]
}

func ExampleVerifier_Middleware() {
	public, private, _ := ed25519.GenerateKey(nil)
	dns := fixedDNS{"webhooks._uasi.example.com": {"v=UASI1; k=ed25519; p=" + base64.StdEncoding.EncodeToString(public)}}

	verifier, err := httpproof.NewVerifier(httpproof.Options{Config: proof.Config{Resolver: dns}, Require: true})
	if err != nil {
		log.Fatal(err)
	}
	server := httptest.NewServer(verifier.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		sender, _ := httpproof.Identity(r.Context())
		fmt.Fprintln(w, "hello,", sender.Domain)
	})))
	defer server.Close()

	signing := &http.Client{Transport: &httpproof.Transport{Keys: httpproof.Key{Record: "webhooks._uasi.example.com", Signer: private}}}
	for _, client := range []*http.Client{signing, server.Client()} {
		response, err := client.Get(server.URL)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Print(response.StatusCode, " ")
		_, _ = io.Copy(os.Stdout, response.Body)
		_ = response.Body.Close()
	}
	// Output:
	// 200 hello, example.com
	// 403 the request is not signed
}
