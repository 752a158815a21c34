package azure

import (
	"cmp"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/pace"
	"github.com/keyzone/keyzone/providers/internal/rest"
)

// Credentials give access tokens.
type Credentials struct {
	token func(context.Context) (string, error)
}

// FixedToken gives credentials that are one access token.
func FixedToken(token string) (*Credentials, error) {
	fixed, err := rest.Fixed("the Azure access token", token)
	return &Credentials{fixed}, err
}

// Runner runs a program, and gives its standard output.
type Runner func(ctx context.Context, args ...string) ([]byte, error)

// FindCredentials looks, at the first call, where Azure's own libraries do: at a service principal in the
// environment, a workload identity, a managed identity, and, if there is a runner, the Azure CLI.
func FindCredentials(endpoint string, run Runner) *Credentials {
	audience := publicCloud
	if strings.HasPrefix(endpoint, "https://management.") { // another of Azure's clouds, and not a proxy
		audience = strings.TrimRight(endpoint, "/")
	}
	return &Credentials{rest.Renewed(func(ctx context.Context) (rest.Token, error) {
		only := strings.ToLower(os.Getenv("AZURE_TOKEN_CREDENTIALS"))
		var tried []string
		for _, source := range []struct {
			names string
			fetch func() (rest.Token, error)
		}{
			{"prod environmentcredential workloadidentitycredential", func() (rest.Token, error) { return fromPrincipal(ctx, audience) }},
			{"prod managedidentitycredential", func() (rest.Token, error) { return fromManagedIdentity(ctx, audience) }},
			{"dev azureclicredential", func() (rest.Token, error) { return fromCLI(ctx, audience, run) }},
		} {
			if strings.Contains(source.names, only) {
				token, err := source.fetch()
				if _, absent := errors.AsType[unavailable](err); !absent {
					return token, err
				}
				tried = append(tried, err.Error())
			}
		}
		return rest.Token{}, fmt.Errorf("no Azure credentials: %s", cmp.Or(strings.Join(tried, "; "), "AZURE_TOKEN_CREDENTIALS allows none that keyzone has"))
	})}
}

// unavailable says why the next source is tried.
type unavailable string

func (u unavailable) Error() string { return string(u) }

func fromPrincipal(ctx context.Context, audience string) (rest.Token, error) {
	tenant, client := os.Getenv("AZURE_TENANT_ID"), os.Getenv("AZURE_CLIENT_ID")
	secret, certificate, federated := os.Getenv("AZURE_CLIENT_SECRET"), os.Getenv("AZURE_CLIENT_CERTIFICATE_PATH"), os.Getenv("AZURE_FEDERATED_TOKEN_FILE")
	if tenant == "" || client == "" || secret+certificate+federated == "" {
		return rest.Token{}, unavailable("AZURE_TENANT_ID, AZURE_CLIENT_ID and AZURE_CLIENT_SECRET are not all set")
	}
	address := strings.TrimRight(cmp.Or(os.Getenv("AZURE_AUTHORITY_HOST"), "https://login.microsoftonline.com"), "/") + "/" + url.PathEscape(tenant) + "/oauth2/v2.0/token"
	form := url.Values{"grant_type": {"client_credentials"}, "client_id": {client}, "scope": {audience + "/.default"}}
	var assertion []byte
	var err error
	switch {
	case secret != "":
		form.Set("client_secret", secret)
	case certificate != "":
		assertion, err = signAssertion(certificate, client, address)
	default:
		assertion, err = os.ReadFile(federated)
	}
	if err != nil {
		return rest.Token{}, fmt.Errorf("reading the Azure credentials: %w", err)
	}
	if secret == "" {
		secret = strings.TrimSpace(string(assertion))
		form.Set("client_assertion", secret)
		form.Set("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer")
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, address, strings.NewReader(form.Encode()))
	if err != nil {
		return rest.Token{}, errors.New("AZURE_AUTHORITY_HOST is not a URL")
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	token, _, err := askForToken(rest.HTTP, request, "Microsoft Entra", secret)
	return token, err
}

// signAssertion proves that the client has a certificate's key (RFC 7523 §2.2).
func signAssertion(path, client, audience string) ([]byte, error) {
	pair, err := tls.LoadX509KeyPair(path, path)
	key, isRSA := pair.PrivateKey.(*rsa.PrivateKey)
	if err != nil || !isRSA {
		return nil, errors.Join(fmt.Errorf("%s must hold a certificate and its RSA key in PEM, with no password", path), err)
	}
	encode, thumbprint, now := base64.RawURLEncoding.EncodeToString, sha256.Sum256(pair.Certificate[0]), time.Now().Unix()
	claims, err := json.Marshal(struct {
		Audience  string `json:"aud"`
		Issuer    string `json:"iss"`
		Subject   string `json:"sub"`
		ID        string `json:"jti"`
		NotBefore int64  `json:"nbf"`
		Expires   int64  `json:"exp"`
	}{audience, client, client, rand.Text(), now, now + 600})
	if err != nil {
		return nil, err
	}
	signed := encode(fmt.Appendf(nil, `{"alg":"PS256","typ":"JWT","x5t#S256":%q}`, encode(thumbprint[:]))) + "." + encode(claims)
	sum := sha256.Sum256([]byte(signed))
	signature, err := rsa.SignPSS(rand.Reader, key, crypto.SHA256, sum[:], &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash})
	return []byte(signed + "." + encode(signature)), err
}

func fromManagedIdentity(ctx context.Context, audience string) (rest.Token, error) {
	query := url.Values{"resource": {audience}, "api-version": {"2018-02-01"}}
	if client := os.Getenv("AZURE_CLIENT_ID"); client != "" {
		query.Set("client_id", client)
	}
	address := strings.TrimRight(cmp.Or(os.Getenv("AZURE_POD_IDENTITY_AUTHORITY_HOST"), "http://169.254.169.254"), "/") + "/metadata/identity/oauth2/token"
	header, secret := http.Header{"Metadata": {"true"}}, os.Getenv("IDENTITY_HEADER")
	// App Service and Container Apps have a service of their own.
	announced := os.Getenv("IDENTITY_ENDPOINT") != "" && secret != ""
	if announced {
		address, header = os.Getenv("IDENTITY_ENDPOINT"), http.Header{"X-Identity-Header": {secret}}
		query.Set("api-version", "2019-08-01")
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address+"?"+query.Encode(), nil)
	if err != nil {
		return rest.Token{}, errors.New("the address of the managed identity's service is not a URL")
	}
	request.Header = header
	// No proxy can reach it, and outside Azure nothing answers.
	client := *rest.HTTP
	client.Transport = &http.Transport{DialContext: (&net.Dialer{Timeout: time.Second}).DialContext, DisableKeepAlives: true}
	token, status, err := askForToken(&client, request, "the managed identity's service", secret)
	if err != nil && !announced && status < http.StatusInternalServerError && status != http.StatusTooManyRequests {
		return token, unavailable("this machine has no managed identity")
	}
	return token, err
}

func askForToken(client *http.Client, request *http.Request, who, secret string) (token rest.Token, status int, err error) {
	status, _, body, err := rest.Exchange(client, request)
	if err != nil {
		return token, 0, fmt.Errorf("%w: no usable reply from %s: %s", providers.ErrTemporary, who, pace.Quote(pace.RootCause(err), secret))
	}
	var reply struct {
		Token       string      `json:"access_token"`
		Lifetime    json.Number `json:"expires_in"`
		Description string      `json:"error_description"`
	}
	_ = json.Unmarshal(body, &reply) // one without a token is a refusal
	if status == http.StatusOK && reply.Token != "" {
		const leastLifetime = 300 // that of a token from a service's cache
		seconds, _ := reply.Lifetime.Int64()
		return rest.Token{Text: reply.Token, Expires: time.Now().Add(time.Duration(cmp.Or(seconds, leastLifetime)) * time.Second)}, status, nil
	}
	// What follows names the request, so that one fault would read differently each time.
	description, _, _ := strings.Cut(reply.Description, "Trace ID")
	err = fmt.Errorf("%s gives no access token, with HTTP %d, %s", who, status, pace.Quote(strings.TrimSpace(description), secret))
	if status >= http.StatusInternalServerError || status == http.StatusTooManyRequests {
		err = fmt.Errorf("%w: %w", providers.ErrTemporary, err)
	}
	return token, status, err
}

func fromCLI(ctx context.Context, audience string, run Runner) (rest.Token, error) {
	if run == nil {
		return rest.Token{}, unavailable("the Azure CLI is not asked")
	}
	output, err := run(ctx, "az", "account", "get-access-token", "--output", "json", "--resource", audience)
	var reply struct {
		AccessToken string
		Expires     int64 `json:"expires_on"`
	}
	if err != nil {
		return rest.Token{}, unavailable("the Azure CLI gives no token, as " + err.Error())
	} else if json.Unmarshal(output, &reply) != nil || reply.AccessToken == "" {
		return rest.Token{}, errors.New("the Azure CLI has printed no access token")
	}
	// An older one gives the expiry only in local time. None gives a token with less than five minutes left.
	return rest.Token{Text: reply.AccessToken, Expires: time.Unix(cmp.Or(reply.Expires, time.Now().Unix()+300), 0)}, nil
}
