package store

import (
	"database/sql"
	"encoding/json"
	"slices"
	"time"

	"github.com/keyzone/keyzone/zone"
)

// ReportKind is the form of what a receiver has sent.
type ReportKind string

// The kinds.
const (
	UASIReport      ReportKind = "uasi"
	ViolationReport ReportKind = "violation"
)

// Report is one stored report. The store does not look into Data.
type Report struct {
	// ID is the same for a report that is sent twice.
	ID     []byte
	Kind   ReportKind
	Domain zone.Name
	// Account is what the report's size is counted against.
	Account  string
	Received time.Time
	Data     json.RawMessage
}

// AddReport does nothing if the report is there.
func (tx *Tx) AddReport(r Report) error {
	return tx.exec("INSERT INTO reports (id, kind, domain_name, account, received, size, data) VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
		r.ID, string(r.Kind), r.Domain.Bare(), r.Account, r.Received.Unix(), len(r.Data), []byte(r.Data))
}

// HasReport reports whether one with that ID is stored.
func (tx *Tx) HasReport(id []byte) (bool, error) {
	return first(tx, "SELECT 1 FROM reports WHERE id = ?", scanValue[bool], id)
}

// ReportBytes gives the size of the reports that have come since a time: of one account, and of all.
func (tx *Tx) ReportBytes(kind ReportKind, account string, since time.Time) (own, all int64, err error) {
	err = tx.each(`SELECT CAST(COALESCE(SUM(CASE WHEN account = ? THEN size END), 0) AS BIGINT), CAST(COALESCE(SUM(size), 0) AS BIGINT)
		FROM reports WHERE kind = ? AND received >= ?`, func(rows *sql.Rows) error { return rows.Scan(&own, &all) }, account, string(kind), since.Unix())
	return own, all, err
}

// EachReport visits the reports that have come since a time, in no order: of one domain, or with "" of all.
// visit may use the transaction.
func (tx *Tx) EachReport(kind ReportKind, domain zone.Name, since time.Time, visit func(zone.Name, json.RawMessage) error) error {
	query, args := "SELECT id FROM reports WHERE kind = ? AND received >= ?", []any{string(kind), since.Unix()}
	if domain != "" {
		query, args = query+" AND domain_name = ?", append(args, domain.Bare())
	}
	ids, err := collect(tx, query, scanValue[[]byte], args...)
	for page := range slices.Chunk(ids, chunk) {
		var reports []Report
		if err == nil {
			reports, err = collectIn(tx, "SELECT domain_name, data FROM reports WHERE id IN", func(rows *sql.Rows) (Report, error) {
				var name textName
				var data []byte
				err := rows.Scan(&name, &data)
				return Report{Domain: name.Name, Data: data}, err
			}, page)
		}
		for i := 0; err == nil && i < len(reports); i++ {
			err = visit(reports[i].Domain, reports[i].Data)
		}
	}
	return err
}

// DropReports removes some of the reports that came before a time. It takes few, so that no write is long.
func (tx *Tx) DropReports(kind ReportKind, before time.Time) error {
	return tx.exec("DELETE FROM reports WHERE id IN (SELECT id FROM reports WHERE kind = ? AND received < ? ORDER BY received LIMIT 1000)", string(kind), before.Unix())
}
