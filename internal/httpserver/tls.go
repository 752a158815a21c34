package httpserver

import (
	"crypto/tls"
	"log/slog"
	"os"
	"sync"
	"time"
)

// TLS loads a certificate, and reads it again when its files change, so a renewal takes no restart. With no cert it gives nil.
func TLS(cert, key string, logger *slog.Logger) (*tls.Config, error) {
	if cert == "" {
		return nil, nil
	}
	pair := &keyPair{cert: cert, key: key, logger: logger}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: pair.current}, pair.load()
}

type keyPair struct {
	cert, key string
	logger    *slog.Logger

	mu       sync.Mutex
	loaded   *tls.Certificate
	modified [2]time.Time
}

func (p *keyPair) load() error {
	var modified [2]time.Time
	for i, path := range []string{p.cert, p.key} {
		if info, err := os.Stat(path); err == nil { // loading reports the error
			modified[i] = info.ModTime()
		}
	}
	if p.loaded != nil && modified == p.modified {
		return nil
	}
	p.modified = modified
	pair, err := tls.LoadX509KeyPair(p.cert, p.key)
	if err == nil {
		p.loaded = &pair
	}
	return err
}

func (p *keyPair) current(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.load(); err != nil {
		p.logger.Warn("the new TLS certificate does not load; the old one stays", "error", err)
	}
	return p.loaded, nil
}
