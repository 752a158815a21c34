// Package textfile reads text as people save it: UTF-8 with or without a
// byte-order mark, or UTF-16. Every reader of users' files starts here.
package textfile

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// MaxKeyFile is the limit for a file that holds one key.
const MaxKeyFile = 64 << 10

// NewReader gives the text of r as UTF-8 with no byte-order mark. Bytes that
// are not UTF-16 pass unchanged, so the caller decides what invalid UTF-8 means.
func NewReader(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r) // a large read passes its buffer by
	head, _ := buffered.Peek(4)    // a read error comes again at the first Read
	utf16 := func(order unicode.Endianness) io.Reader {
		return transform.NewReader(buffered, unicode.UTF16(order, unicode.UseBOM).NewDecoder())
	}
	switch {
	case bytes.HasPrefix(head, []byte("\xef\xbb\xbf")):
		_, _ = buffered.Discard(3)
	case bytes.HasPrefix(head, []byte("\xff\xfe")), len(head) == 4 && head[0] != 0 && head[1] == 0 && head[3] == 0:
		return utf16(unicode.LittleEndian)
	case bytes.HasPrefix(head, []byte("\xfe\xff")), len(head) == 4 && head[0] == 0 && head[1] != 0 && head[2] == 0:
		return utf16(unicode.BigEndian)
	}
	return buffered
}

// ReadFile reads a whole file through NewReader, and refuses one whose text is
// longer than limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	text, err := io.ReadAll(io.LimitReader(NewReader(file), limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(text)) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d bytes", path, limit)
	}
	return text, nil
}

// WithNewlines ends each line in LF, whether it ended in that, in CR LF or in a bare CR.
func WithNewlines(text []byte) []byte {
	return bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
}

// ScanLines splits text at every LF and CR, so a CR LF also gives an empty line.
func ScanLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	if end := bytes.IndexAny(data, "\r\n"); end >= 0 {
		return end + 1, data[:end], nil
	}
	return bufio.ScanLines(data, atEOF)
}
