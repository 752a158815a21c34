package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"
)

func (r release) archive(system, arch string, program []byte, extras []file) (string, error) {
	folder := fmt.Sprintf("keyzone_%s_%s_%s", r.version, system, arch)
	name, programName, write := folder+".tar.gz", "keyzone", writeTar
	if system == "windows" {
		name, programName, write = folder+".zip", "keyzone.exe", writeZip
	}
	var content bytes.Buffer
	if err := write(&content, folder, append([]file{{programName, 0o755, program}}, extras...)); err != nil {
		return "", err
	}
	return name, os.WriteFile(filepath.Join(r.out, name), content.Bytes(), 0o644)
}

func writeTar(out io.Writer, folder string, files []file) error {
	compressed := gzip.NewWriter(out)
	archive := tar.NewWriter(compressed)
	for _, f := range files {
		if err := archive.WriteHeader(&tar.Header{Name: folder + "/" + f.name, Mode: int64(f.mode), Size: int64(len(f.content)), ModTime: time.Now()}); err != nil {
			return err
		}
		if _, err := archive.Write(f.content); err != nil {
			return err
		}
	}
	return errors.Join(archive.Close(), compressed.Close())
}

func writeZip(out io.Writer, folder string, files []file) error {
	archive := zip.NewWriter(out)
	for _, f := range files {
		entry, err := archive.CreateHeader(&zip.FileHeader{Name: folder + "/" + f.name, Method: zip.Deflate, Modified: time.Now()})
		if err != nil {
			return err
		}
		if _, err := entry.Write(f.content); err != nil {
			return err
		}
	}
	return archive.Close()
}
