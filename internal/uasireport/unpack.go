package uasireport

import (
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

	"github.com/keyzone/keyzone/internal/textfile"
)

const gzipMagic, zipMagic = "\x1f\x8b", "PK\x03\x04"

// Unpack gives a report's JSON in UTF-8. It goes by the bytes and not by any label, and unpacks
// gzip or zip once. With an error it gives what it has unpacked, since that was work too.
func Unpack(packed []byte) ([]byte, error) {
	var source io.Reader = bytes.NewReader(packed)
	var err error
	switch {
	case bytes.HasPrefix(packed, []byte(gzipMagic)):
		source, err = gzip.NewReader(source)
	case bytes.HasPrefix(packed, []byte(zipMagic)):
		source, err = onlyFile(packed)
	}
	var text []byte
	if err == nil {
		text, err = io.ReadAll(io.LimitReader(source, MaxSize+1))
	}
	if len(text) > MaxSize {
		return text, fmt.Errorf("%w: it has over %d bytes once it is unpacked", ErrTooLarge, MaxSize)
	} else if err != nil {
		return text, fmt.Errorf("the report does not unpack: %w", err)
	}
	return io.ReadAll(textfile.NewReader(bytes.NewReader(text)))
}

func onlyFile(packed []byte) (io.Reader, error) {
	archive, err := zip.NewReader(bytes.NewReader(packed), int64(len(packed)))
	if err != nil {
		return nil, err
	}
	if len(archive.File) != 1 {
		return nil, errors.New("a zip file must hold one report, and nothing else")
	}
	return archive.File[0].Open()
}
