package config

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/lazy"
	"github.com/keyzone/keyzone/internal/textfile"
)

var reference = lazy.Regexp(`\$\{([A-Za-z_][A-Za-z0-9_]*)\}`)

// Template is a setting in which ${NAME} stands for an environment variable.
// It is stored as written, and expanded where it is used.
type Template string

// expand puts in each variable's value. One that is unset or empty is an error.
func (t Template) expand() (string, error) {
	var err error
	text := reference().ReplaceAllStringFunc(string(t), func(match string) string {
		name := match[2 : len(match)-1]
		value := os.Getenv(name)
		if value == "" {
			err = fault.Input(fmt.Errorf("the environment variable %s is not set", name), "export it for every keyzone command, also in cron")
		}
		return value
	})
	return text, err
}

// fixed reports whether the template names no variable.
func (t Template) fixed() bool { return !reference().MatchString(string(t)) }

// Secret says where a secret is found. Its JSON form never holds the secret.
type Secret struct {
	Env  Template `json:"env,omitempty"`
	File string   `json:"file,omitempty"`
	// Sealed names the copy, under the master key, of a secret that was written
	// in the file itself. Literal is that secret.
	Sealed  string   `json:"sealed,omitempty"`
	Literal string   `json:"-"`
	At      Position `json:"-"`
}

// IsZero reports whether no secret is configured.
func (s Secret) IsZero() bool { return s.Env == "" && s.File == "" && s.Sealed == "" }

// Reveal gives the secret. unseal opens a sealed one by its name.
func (s Secret) Reveal(unseal func(name string) ([]byte, error)) (string, error) {
	switch {
	case s.Literal != "":
		return s.Literal, nil
	case s.Sealed != "":
		secret, err := unseal(s.Sealed)
		return string(secret), err
	case s.File != "":
		const maxSecret = 64 << 10
		text, err := textfile.ReadFile(s.File, maxSecret)
		if err != nil {
			return "", fault.Input(fmt.Errorf("reading a secret: %w", err), "")
		}
		return strings.TrimSpace(string(text)), nil
	}
	return s.Env.expand()
}

// secret reads `key`, or `key_file`. name is unique to this setting.
func (d *decoder) secret(f fields, key, name string) Secret {
	if file := f.get(key + "_file"); file != nil {
		d.forbid(f, "`"+key+"_file`", key)
		return Secret{File: d.path(file), At: file.at}
	}
	n := f.get(key)
	switch text := d.text(n); {
	case text == "":
		return Secret{}
	case Template(text).fixed():
		return Secret{Sealed: "setting/" + name, Literal: text, At: n.at}
	case reference().ReplaceAllString(text, "") != "":
		d.check(n, errors.New("a secret is ${NAME} alone, with no text around it"), "")
	}
	return Secret{Env: Template(n.text), At: n.at}
}

// Secrets gives the secrets of the hook and the TSIG keys, some of which may be zero.
func (s Settings) Secrets() []Secret {
	secrets := []Secret{s.OnEvent.URL, s.OnEvent.Token}
	for _, key := range s.TSIG {
		secrets = append(secrets, key.Secret)
	}
	return secrets
}

// Secrets gives every secret that the configuration refers to.
func (c *Config) Secrets() []Secret {
	secrets := c.Settings.Secrets()
	for _, z := range c.Zones {
		if z.Provider != nil {
			secrets = append(secrets, z.Provider.Token)
		}
	}
	return slices.DeleteFunc(secrets, Secret.IsZero)
}
