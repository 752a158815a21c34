//go:build cgo

package keystore

import (
	"cmp"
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
	// ids holds, by TokenKeyID, the CKA_ID of the keys that are known to have another. searched holds the objects that were read for that.
	ids      map[string][]byte
	searched map[pkcs11.ObjectHandle]bool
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
		return nil, during("C_Initialize", err)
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
		return session{}, during("C_GetSlotList", err)
	}
	for _, slot := range slots {
		if info, err := module.GetTokenInfo(slot); err != nil || strings.TrimSpace(info.Label) != token.Label {
			continue
		}
		handle, err := module.OpenSession(slot, pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION)
		if err != nil {
			return session{}, during("C_OpenSession", err)
		}
		if err := module.Login(handle, pkcs11.CKU_USER, pin); err != nil && !errors.Is(err, pkcs11.Error(pkcs11.CKR_USER_ALREADY_LOGGED_IN)) {
			return session{}, errors.Join(during("C_Login", err), module.CloseSession(handle))
		}
		return session{module, handle, map[string][]byte{}, map[pkcs11.ObjectHandle]bool{}}, nil
	}
	return session{}, errors.New("the module has no token with this label")
}

// laterCodes names the return values that the library does not.
var laterCodes = map[pkcs11.Error]string{
	0x1b: "CKR_ACTION_PROHIBITED", 0x35: "CKR_AEAD_DECRYPT_FAILED", 0x140: "CKR_CURVE_NOT_SUPPORTED", 0x1b5: "CKR_EXCEEDED_MAX_ITERATIONS",
	0x1b6: "CKR_FIPS_SELF_TEST_FAILED", 0x1b7: "CKR_LIBRARY_LOAD_FAILED", 0x1b8: "CKR_PIN_TOO_WEAK", 0x1b9: "CKR_PUBLIC_KEY_INVALID",
	0x201: "CKR_TOKEN_RESOURCE_EXCEEDED", 0x202: "CKR_OPERATION_CANCEL_FAILED", 0x203: "CKR_KEY_EXHAUSTED",
}

// during words a failure with the function's name and the code's, which is what a vendor's manual goes by.
func during(function string, err error) error {
	code, ok := errors.AsType[pkcs11.Error](err)
	if !ok {
		return err
	}
	text := code.Error()
	name := cmp.Or(laterCodes[code], strings.TrimSpace(text[strings.LastIndexByte(text, ':')+1:]), "an unknown code")
	if code >= pkcs11.CKR_VENDOR_DEFINED {
		name = "a code of the vendor's own"
	}
	return failure{fmt.Sprintf("%s fails with %s (0x%X)", function, name, uint(code)), code}
}

type failure struct {
	text string
	code pkcs11.Error
}

func (f failure) Error() string { return f.text }
func (f failure) Unwrap() error { return f.code }

// find gives the objects of one class that have the attributes.
func (s session) find(class uint, attributes ...*pkcs11.Attribute) (all []pkcs11.ObjectHandle, err error) {
	if err := s.FindObjectsInit(s.handle, append(attributes, pkcs11.NewAttribute(pkcs11.CKA_CLASS, class))); err != nil {
		return nil, during("C_FindObjectsInit", err)
	}
	for more := true; more && err == nil; {
		var objects []pkcs11.ObjectHandle
		objects, _, err = s.FindObjects(s.handle, 100)
		all, more = append(all, objects...), len(objects) > 0
	}
	return all, during("C_FindObjects", errors.Join(err, s.FindObjectsFinal(s.handle)))
}

// objectID gives the CKA_ID of a key, which is named in hex by that or by its TokenKeyID.
func (s session) objectID(id string) ([]byte, error) {
	raw, err := hex.DecodeString(id)
	if known := s.ids[id]; err != nil || known != nil {
		return known, err
	}
	if objects, err := s.find(pkcs11.CKO_PUBLIC_KEY, pkcs11.NewAttribute(pkcs11.CKA_ID, raw)); err != nil || len(objects) > 0 {
		return raw, err
	}
	objects, err := s.find(pkcs11.CKO_PUBLIC_KEY)
	for _, object := range objects {
		if s.searched[object] {
			continue
		}
		// Other programs' keys may be of any kind. One without an ID must not match every other such object.
		public, _ := s.publicKey(object)
		derived, unknown := TokenKeyID(public)
		if own, err := s.GetAttributeValue(s.handle, object, []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_ID, nil)}); unknown == nil && err == nil && len(own[0].Value) > 0 {
			if s.ids[derived], s.searched[object] = own[0].Value, true; derived == id {
				return own[0].Value, nil
			}
		}
	}
	return raw, err
}

func (s session) findOne(class uint, id string) (pkcs11.ObjectHandle, error) {
	raw, err := s.objectID(id)
	if err != nil {
		return 0, err
	}
	objects, err := s.find(class, pkcs11.NewAttribute(pkcs11.CKA_ID, raw))
	if err == nil && len(objects) == 0 {
		err = fmt.Errorf("it holds no key with the ID %s", id)
	}
	if err != nil {
		return 0, err
	}
	return objects[0], nil
}

// destroy removes the private half first, since the pair is found by the public one.
func (s session) destroy(objectID []byte) error {
	for _, class := range []uint{pkcs11.CKO_PRIVATE_KEY, pkcs11.CKO_PUBLIC_KEY} {
		objects, err := s.find(class, pkcs11.NewAttribute(pkcs11.CKA_ID, objectID))
		for _, object := range objects {
			delete(s.searched, object) // its handle may be used again
			err = errors.Join(err, during("C_DestroyObject", s.DestroyObject(s.handle, object)))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// wrongPINs holds the tokens that have refused their PIN to IDInToken, which must not try it until they lock.
var wrongPINs sync.Map

// IDInToken gives, in hex, the CKA_ID of the key with a TokenKeyID, for other programs that use the key. If the token cannot be asked, it gives id.
func IDInToken(token selectors.Token, id string) string {
	if _, wrong := wrongPINs.Load(token); wrong {
		return id
	}
	err := withToken(token, func(s session) error {
		raw, err := s.objectID(id)
		if err == nil {
			id = hex.EncodeToString(raw)
		}
		return err
	})
	if errors.Is(err, pkcs11.Error(pkcs11.CKR_PIN_INCORRECT)) {
		wrongPINs.Store(token, true)
	}
	return id
}

// CheckToken fails if the token cannot be logged in to.
func CheckToken(token selectors.Token) error {
	return withToken(token, func(session) error { return nil })
}

// DestroyInToken removes a key pair. One that is gone already is no error.
func DestroyInToken(token selectors.Token, id string) error {
	return withToken(token, func(s session) error {
		raw, err := s.objectID(id)
		if err != nil {
			return err
		}
		return s.destroy(raw)
	})
}
