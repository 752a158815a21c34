package uasireport

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"mime/quotedprintable"
	"net/mail"
	"net/textproto"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/lazy"
	"github.com/keyzone/keyzone/internal/textfile"
)

// MaxFile bounds a mail, a mailbox or any other file of reports.
const MaxFile = 16 << 20

// A mail may have so many parts, within so many others.
const maxParts, maxDepth = 20, 5

var (
	notInFileName = lazy.Regexp(`[^A-Za-z0-9.-]+`)
	// mailStart is a header's field, or the line that starts a mail in a mailbox.
	mailStart   = lazy.Regexp(`^([A-Za-z][A-Za-z0-9-]*:|From )`)
	mailboxLine = lazy.Regexp(`(?m)^From \S+ .*\d\d:\d\d.*\r?\n`)
)

// Mail gives the message that carries a report (draft §6.2), with the line ends that sendmail takes.
func (r *Report) Mail(from, to *mail.Address) ([]byte, error) {
	text, err := json.Marshal(r)
	if err != nil {
		return nil, err
	}
	begin, end, domain := r.Metadata.Range.Begin.UTC(), r.Metadata.Range.End.UTC(), r.Policy.Domain
	name := fmt.Sprintf("%s!%s!%d!%d.json", notInFileName().ReplaceAllString(r.Metadata.Org, "-"), domain, begin.Unix(), end.Unix())
	subject := fmt.Sprintf("UASI Aggregate Report for %s %s/%s", domain, begin.Format(time.RFC3339), end.Format(time.RFC3339))
	var message bytes.Buffer
	parts := multipart.NewWriter(&message)
	fmt.Fprintf(&message, "From: %s\nTo: %s\nSubject: %s\nDate: %s\nMessage-ID: <%s%s>\nAuto-Submitted: auto-generated\nMIME-Version: 1.0\nContent-Type: multipart/mixed;\n boundary=%s\n\n",
		from, to, mime.QEncoding.Encode("utf-8", subject), r.Metadata.Generated.Format(time.RFC1123Z), rand.Text(), from.Address[strings.LastIndexByte(from.Address, '@'):], parts.Boundary())
	// Writing to a buffer does not fail.
	note, _ := parts.CreatePart(textproto.MIMEHeader{"Content-Type": {"text/plain"}})
	fmt.Fprintln(note, "A UASI aggregate report is attached.")
	attachment, _ := parts.CreatePart(textproto.MIMEHeader{
		"Content-Type": {"application/json"}, "Content-Transfer-Encoding": {"base64"},
		"Content-Disposition": {fmt.Sprintf("attachment; filename=%+q", name)},
	})
	for line := range slices.Chunk(text, 57) {
		fmt.Fprintln(attachment, base64.StdEncoding.EncodeToString(line))
	}
	err = parts.Close()
	return bytes.ReplaceAll(message.Bytes(), []byte("\r\n"), []byte("\n")), err
}

// EachIn calls visit with each report in a file, or with what is wrong with it. The file
// is a report, packed or not, a mail with reports attached, or a mailbox of such mails.
func EachIn(file []byte, visit func(*Report, error)) {
	one := func(packed []byte) {
		if text, err := Unpack(packed); err != nil {
			visit(nil, err)
		} else {
			visit(Parse(text))
		}
	}
	text, _ := io.ReadAll(textfile.NewReader(bytes.NewReader(file))) // memory can be read
	if text = bytes.TrimLeft(text, "\r\n"); !mailStart().Match(text) {
		one(file)
		return
	}
	for _, letter := range split(string(text), mailboxLine()) {
		var w walk
		if err := w.message(strings.NewReader(letter), 0); err != nil {
			visit(nil, fmt.Errorf("the mail cannot be read: %.200s", err.Error()))
		} else if len(w.found) == 0 {
			visit(nil, errors.New("the mail has no report attached, as JSON, gzip or zip"))
		}
		for _, packed := range w.found {
			one(packed)
		}
	}
}

func split(text string, at *regexp.Regexp) []string {
	if letters := at.Split(text, -1); len(letters) > 1 && letters[0] == "" {
		return letters[1:]
	}
	return []string{text}
}

// walk gathers the attachments of one mail that may be reports.
type walk struct {
	parts int
	found [][]byte
}

func (w *walk) message(source io.Reader, depth int) error {
	message, err := mail.ReadMessage(source)
	if err != nil {
		return err
	}
	return w.part(textproto.MIMEHeader(message.Header), message.Body, depth)
}

func (w *walk) part(header textproto.MIMEHeader, body io.Reader, depth int) error {
	if w.parts++; w.parts > maxParts || depth > maxDepth {
		return fmt.Errorf("it has over %d parts, or they are over %d deep", maxParts, maxDepth)
	}
	switch strings.ToLower(strings.TrimSpace(header.Get("Content-Transfer-Encoding"))) {
	case "base64":
		body = base64.NewDecoder(base64.StdEncoding, body)
	case "quoted-printable":
		body = quotedprintable.NewReader(body)
	}
	mediaType, parameters, _ := mime.ParseMediaType(header.Get("Content-Type"))
	_, disposition, _ := mime.ParseMediaType(header.Get("Content-Disposition"))
	switch extension := strings.ToLower(path.Ext(cmp.Or(disposition["filename"], parameters["name"]))); {
	case mediaType == "message/rfc822": // a report that someone has forwarded
		return w.message(body, depth+1)
	case strings.HasPrefix(mediaType, "multipart/"):
		return w.multipart(multipart.NewReader(body, parameters["boundary"]), depth+1)
	case strings.HasSuffix(mediaType, "json") || strings.Contains(mediaType, "zip") || slices.Contains([]string{".json", ".gz", ".zip"}, extension):
		packed, err := io.ReadAll(body)
		if err == nil {
			w.found = append(w.found, packed)
		}
		return err
	}
	return nil
}

func (w *walk) multipart(parts *multipart.Reader, depth int) error {
	for {
		part, err := parts.NextRawPart()
		if err == io.EOF { //nolint:errorlint // a wrapped one is a mail that is cut short
			return nil
		}
		if err == nil {
			err = w.part(part.Header, part, depth)
		}
		if err != nil {
			return err
		}
	}
}
