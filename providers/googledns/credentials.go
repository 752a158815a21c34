package googledns

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/google"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/pace"
	"github.com/keyzone/keyzone/providers/internal/rest"
)

const scope = "https://www.googleapis.com/auth/ndev.clouddns.readwrite"

// account is the credentials and the project, as gcloud and Google's libraries find them.
type account struct {
	token func(context.Context) (string, error)
	named string
	// ofCredentials is the project that they name, once they have been found.
	mu            sync.Mutex
	ofCredentials string
}

func newAccount(options Options) (a *account, err error) {
	a = &account{named: cmp.Or(options.Project, os.Getenv("GOOGLE_CLOUD_PROJECT"), os.Getenv("CLOUDSDK_CORE_PROJECT"))}
	token := options.Token
	if options.Credentials == "" {
		token = cmp.Or(token, os.Getenv("CLOUDSDK_AUTH_ACCESS_TOKEN"), os.Getenv("GOOGLE_OAUTH_ACCESS_TOKEN"))
	}
	if token != "" {
		a.token, err = rest.Fixed("the Google access token", token)
		return a, err
	}
	a.token = rest.Renewed(func(ctx context.Context) (rest.Token, error) { return a.fetch(ctx, []byte(options.Credentials)) })
	return a, nil
}

func (a *account) project(ctx context.Context) (string, error) {
	if a.named != "" {
		return a.named, nil
	}
	if _, err := a.token(ctx); err != nil {
		return "", err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.ofCredentials == "" {
		return "", errors.New("the Google credentials name no project: set `project`")
	}
	return a.ofCredentials, nil
}

func find(ctx context.Context, text []byte) (*google.Credentials, error) {
	// gcloud keeps its file where this says, of which the library knows nothing.
	if folder := os.Getenv("CLOUDSDK_CONFIG"); len(text) == 0 && folder != "" && os.Getenv("GOOGLE_APPLICATION_CREDENTIALS") == "" {
		text, _ = os.ReadFile(filepath.Join(folder, "application_default_credentials.json"))
	}
	if len(text) == 0 {
		return google.FindDefaultCredentials(ctx, scope)
	}
	var file struct{ Type google.CredentialsType }
	if json.Unmarshal(text, &file) != nil || file.Type == "" {
		return nil, errors.New("the file is not a JSON key file of Google's")
	}
	return google.CredentialsFromJSONWithType(ctx, text, file.Type, scope)
}

// noting remembers whether the token service could not be reached or was in trouble, which the library's errors do not tell.
type noting struct{ troubled bool }

func (n *noting) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := http.DefaultTransport.RoundTrip(request)
	n.troubled = err != nil || response.StatusCode >= http.StatusInternalServerError || response.StatusCode == http.StatusTooManyRequests
	return response, err
}

func (a *account) fetch(ctx context.Context, text []byte) (rest.Token, error) {
	transport := &noting{}
	credentials, err := find(context.WithValue(ctx, oauth2.HTTPClient, &http.Client{Transport: transport, Timeout: pace.Timeout}), text)
	if err != nil {
		return rest.Token{}, fmt.Errorf("no Google credentials; name a `credentials_file`, set GOOGLE_APPLICATION_CREDENTIALS, or run `gcloud auth application-default login`: %s", pace.Quote(err.Error()))
	}
	token, err := credentials.TokenSource.Token()
	if _, unreached := errors.AsType[net.Error](err); unreached || err != nil && transport.troubled {
		return rest.Token{}, fmt.Errorf("%w: no access token from Google: %s", providers.ErrTemporary, pace.Quote(pace.RootCause(err)))
	} else if err != nil && strings.Contains(err.Error(), "iat and exp") {
		return rest.Token{}, errors.New("this machine's clock is wrong, so Google refuses its signatures: set the clock")
	} else if err != nil {
		return rest.Token{}, fmt.Errorf("the Google credentials give no access token: %s", pace.Quote(err.Error()))
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.ofCredentials = credentials.ProjectID
	return rest.Token{Text: token.AccessToken, Expires: cmp.Or(token.Expiry, time.Now().Add(time.Hour))}, nil
}
