package httpproof_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/proof/uasi"
	"github.com/keyzone/keyzone/records"
)

// A publisher signs each MQTT message with the key that is in its delivery folder then.
func ExampleKey_UASISigner() {
	dir, dns := deliverKey("fleet._uasi.example.com")
	defer os.RemoveAll(dir)
	folder := httpproof.Folder(dir)

	packet := uasi.Publish{Topic: "sensors/7", Payload: []byte("21.5")}
	key, err := folder.Current()
	if err != nil {
		log.Fatal(err)
	}
	signer, err := key.UASISigner()
	if err != nil {
		log.Fatal(err)
	}
	field, err := signer.Sign(uasi.MQTT(packet), time.Now())
	if err != nil {
		log.Fatal(err)
	}
	// Your MQTT library sends the packet, with this user property.
	packet.UserProperties = append(packet.UserProperties, uasi.Field{Name: uasi.Header, Value: field})

	subscriber, err := uasi.NewVerifier(proof.Config{Resolver: dns}, uasi.Options{})
	if err != nil {
		log.Fatal(err)
	}
	verdict := subscriber.Verify(context.Background(), uasi.MQTT(packet))
	fmt.Println(verdict.Proved, verdict.Record)
	// Output: true fleet._uasi.example.com
}

// deliverKey stands in for keyzone, which fills the folder and publishes the record.
func deliverKey(record string) (string, fixedDNS) {
	public, private, _ := keystore.Generate(records.Ed25519, 0, context.Background().Err)
	value, _ := records.UASI{Key: public}.Render()
	dir, err := os.MkdirTemp("", "key")
	if err == nil {
		err = folderAt(dir).Write(keyfolder.Key{Info: keyfolder.Info{Record: record, PublicKey: public.Bytes, Value: value}, Private: private}, nil)
	}
	if err != nil {
		log.Fatal(err)
	}
	return dir, fixedDNS{record: {value}}
}
