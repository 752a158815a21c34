package proofcli

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/net/http/httpguts"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/proof/apertoid"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/proof/saip"
	"github.com/keyzone/keyzone/proof/uasi"
	"github.com/keyzone/keyzone/records"
)

type proofSignFlags struct {
	signerFlags
	method, url, body string
	headers           []string
}

func (a *app) proofSignCommand() *cobra.Command {
	var flags proofSignFlags
	command := &cobra.Command{
		Use:   "sign {NAME | --key FOLDER} --method M --url URL [--body FILE]",
		Short: "Print the header lines that sign a request",
		Long: `Print the header lines that sign one request with an identity's active key, for
curl -H. A receiver accepts them once, and for 5 minutes. With --key, it needs only
a delivery folder, and no configuration or state.

A SAIP id is <vendor>.agent.<name>, or <vendor>.vendor for the vendor key, where
<vendor> is the first label of the domain.`,
		Example: `  keyzone proof sign crawler-01 --method GET --url https://api.example.org/ > headers
  curl -H @headers https://api.example.org/`,
		Args: console.Takes(0, 1),
		RunE: func(command *cobra.Command, args []string) error {
			if (len(args) == 1) == (flags.dir != "") {
				return fault.Input(errors.New("name the key in one way"), "give an identity's name, or a delivery folder with --key")
			}
			request, body, err := flags.request(a.Stdin)
			if err != nil {
				return err
			}
			var key *keyfolder.Key
			if flags.dir != "" {
				key, err = readFolder(flags.dir)
			} else {
				key, err = a.activeKey(command.Context(), args[0])
			}
			if err != nil {
				return err
			}
			return a.printSignedHeaders(key, request, body, flags.signOptions())
		},
	}
	set := command.Flags()
	flags.register(set)
	set.StringVar(&flags.method, "method", "", "the request's `METHOD`")
	set.StringVar(&flags.url, "url", "", "the request's `URL`")
	set.StringVar(&flags.body, "body", "", "the `FILE` that holds the body, or - for standard input")
	set.StringArrayVarP(&flags.headers, "header", "H", nil, "print this header `LINE` too, and with UASI or Web Bot Auth sign it; may repeat")
	_ = command.MarkFlagRequired("method")
	_ = command.MarkFlagRequired("url")
	return command
}

func (f proofSignFlags) request(stdin io.Reader) (*http.Request, []byte, error) {
	if !httpguts.ValidHeaderFieldName(f.method) { // both are tokens
		return nil, nil, fault.Inputf("--method %q is not an HTTP method", f.method)
	}
	request, err := http.NewRequest(strings.ToUpper(f.method), f.url, nil)
	if err != nil || request.URL.Hostname() == "" || request.URL.Scheme != "https" && request.URL.Scheme != "http" {
		return nil, nil, fault.Input(fmt.Errorf("--url %q is not an absolute HTTP URL", f.url), "write it as https://host/path")
	}
	// Clients differ in how they escape, and the signature must cover what is sent.
	if sent, _, _ := strings.Cut(f.url, "#"); strings.Contains(sent, " ") || !strings.HasSuffix(sent, request.URL.RequestURI()[1:]) {
		return nil, nil, fault.Input(fmt.Errorf("--url %q holds characters that a client would escape", f.url), "percent-encode them, here and in the request")
	}
	for _, line := range f.headers {
		name, value, ok := strings.Cut(line, ":")
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return nil, nil, fault.Inputf("--header %q is not one line of the form Name: value", line)
		}
		if request.Header.Add(name, strings.TrimSpace(value)); strings.EqualFold(name, "host") {
			request.Host = strings.TrimSpace(value)
		}
	}
	body, err := f.readBody(stdin)
	if err != nil {
		return nil, nil, fault.Input(fmt.Errorf("--body: %w", err), "")
	}
	return request, body, nil
}

func (f proofSignFlags) readBody(source io.Reader) ([]byte, error) {
	if f.body == "" {
		return nil, nil
	}
	if f.body != "-" {
		file, err := os.Open(f.body)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		source = file
	}
	body, err := io.ReadAll(io.LimitReader(source, httpproof.DefaultMaxBody+1))
	if len(body) > httpproof.DefaultMaxBody {
		return nil, fmt.Errorf("%w: the limit is %d bytes", httpproof.ErrBodyTooLarge, httpproof.DefaultMaxBody)
	}
	return body, err
}

func (a *app) printSignedHeaders(delivered *keyfolder.Key, request *http.Request, body []byte, options httpproof.SignOptions) (err error) {
	// Another signature's headers are printed again, but a signature cannot cover the field that it joins.
	options.Fields = slices.DeleteFunc(slices.Sorted(maps.Keys(request.Header)), func(name string) bool { return name == "Signature" || name == "Signature-Input" })
	signed, err := signWith(delivered, request, body, options)
	if err != nil {
		return err
	}
	if request.URL.Scheme == "http" && !config.IsLoopback(request.URL.Hostname()) {
		a.Remark("warning: anyone on the path can take a signature that is sent over plain HTTP, and ApertoID forbids it; use https")
	}
	if signed.Get("Content-Type") != "" {
		request.Header.Del("Content-Type") // its normal form is what was signed
	}
	lines := slices.Concat(headerLines(signed), headerLines(request.Header))
	if a.JSON {
		return console.PrintJSON(a.Console, struct {
			Protocol records.Protocol `json:"protocol"`
			Record   string           `json:"record"`
			Headers  []string         `json:"headers"`
		}{delivered.Protocol, delivered.Record, lines})
	}
	_, err = fmt.Fprintln(a.Stdout, strings.Join(lines, "\n")) // unescaped, as these bytes are signed
	return err
}

// headerLines spells the signature headers as their drafts do.
func headerLines(header http.Header) (lines []string) {
	for _, name := range slices.Sorted(maps.Keys(header)) {
		spelling := name
		for _, known := range []string{saip.Header, uasi.Header, apertoid.Header} {
			if strings.EqualFold(name, known) {
				spelling = known
			}
		}
		for _, value := range header[name] {
			lines = append(lines, spelling+": "+value)
		}
	}
	return lines
}
