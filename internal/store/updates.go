package store

import "time"

// UpdateRcode gives the answer that the dynamic update with this signature got, if it has been seen.
func (tx *Tx) UpdateRcode(mac []byte) (rcode int, seen bool, err error) {
	rcodes, err := collect(tx, "SELECT rcode FROM updates WHERE mac = ?", scanValue[int], mac)
	if len(rcodes) == 0 {
		return 0, false, err
	}
	return rcodes[0], true, err
}

// RememberUpdate keeps an update's answer until it expires, and forgets those that have.
func (tx *Tx) RememberUpdate(mac []byte, rcode int, expires, now time.Time) error {
	if err := tx.exec("DELETE FROM updates WHERE expires < ?", now.Unix()); err != nil {
		return err
	}
	return tx.exec("INSERT INTO updates (mac, expires, rcode) VALUES (?, ?, ?) ON CONFLICT DO NOTHING", mac, expires.Unix(), rcode)
}
