//go:build cgo

package keystore

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/miekg/pkcs11"

	"github.com/keyzone/keyzone/selectors"
)

// session is a logged-in session with one token.
type session struct {
	*pkcs11.Ctx
	handle pkcs11.SessionHandle
}

// A module is loaded once for the life of the process, as PKCS#11 asks, and a
// session serves one caller at a time.
var tokens = struct {
	sync.Mutex
	modules  map[string]*pkcs11.Ctx
	sessions map[selectors.Token]session
}{modules: map[string]*pkcs11.Ctx{}, sessions: map[selectors.Token]session{}}

// withToken runs use in the token's session. After a failure the next call logs
// in afresh, in case the token was unplugged or restarted.
func withToken(token selectors.Token, use func(session) error) error {
	tokens.Lock()
	defer tokens.Unlock()
	s, open := tokens.sessions[token]
	var err error
	if !open {
		s, err = login(token)
	}
	if err == nil {
		tokens.sessions[token] = s
		if err = use(s); err == nil {
			return nil
		}
		delete(tokens.sessions, token)
		_ = s.CloseSession(s.handle)
	}
	return fmt.Errorf("PKCS#11 token %q: %w", token.Label, err)
}

func loadModule(path string) (*pkcs11.Ctx, error) {
	if module := tokens.modules[path]; module != nil {
		return module, nil
	}
	module := pkcs11.New(path)
	if module == nil {
		return nil, fmt.Errorf("the module %s cannot be loaded", path)
	}
	if err := module.Initialize(); err != nil && !errors.Is(err, pkcs11.Error(pkcs11.CKR_CRYPTOKI_ALREADY_INITIALIZED)) {
		return nil, err
	}
	tokens.modules[path] = module
	return module, nil
}

func login(token selectors.Token) (session, error) {
	pin, err := readPIN(token)
	if err != nil {
		return session{}, err
	}
	module, err := loadModule(token.Module)
	if err != nil {
		return session{}, err
	}
	slots, err := module.GetSlotList(true)
	if err != nil {
		return session{}, err
	}
	for _, slot := range slots {
		if info, err := module.GetTokenInfo(slot); err != nil || strings.TrimSpace(info.Label) != token.Label {
			continue
		}
		handle, err := module.OpenSession(slot, pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION)
		if err != nil {
			return session{}, err
		}
		if err := module.Login(handle, pkcs11.CKU_USER, pin); err != nil && !errors.Is(err, pkcs11.Error(pkcs11.CKR_USER_ALREADY_LOGGED_IN)) {
			return session{}, errors.Join(err, module.CloseSession(handle))
		}
		return session{module, handle}, nil
	}
	return session{}, errors.New("the module has no token with this label")
}

// find gives the objects of one class with an ID, which is given in hex.
func (s session) find(class uint, id string) ([]pkcs11.ObjectHandle, error) {
	raw, err := hex.DecodeString(id)
	if err != nil {
		return nil, err
	}
	if err := s.FindObjectsInit(s.handle, []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_CLASS, class), pkcs11.NewAttribute(pkcs11.CKA_ID, raw)}); err != nil {
		return nil, err
	}
	objects, _, err := s.FindObjects(s.handle, 2)
	return objects, errors.Join(err, s.FindObjectsFinal(s.handle))
}

func (s session) findOne(class uint, id string) (pkcs11.ObjectHandle, error) {
	objects, err := s.find(class, id)
	if err == nil && len(objects) == 0 {
		err = fmt.Errorf("it holds no key with the ID %s", id)
	}
	if err != nil {
		return 0, err
	}
	return objects[0], nil
}

// CheckToken fails if the token cannot be logged in to.
func CheckToken(token selectors.Token) error {
	return withToken(token, func(session) error { return nil })
}

// DestroyInToken removes a key pair. One that is gone already is no error.
func DestroyInToken(token selectors.Token, id string) error {
	return withToken(token, func(s session) error {
		for _, class := range []uint{pkcs11.CKO_PRIVATE_KEY, pkcs11.CKO_PUBLIC_KEY} {
			objects, err := s.find(class, id)
			for _, object := range objects {
				err = errors.Join(err, s.DestroyObject(s.handle, object))
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}
