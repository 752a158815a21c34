package store

import (
	"context"
	"database/sql"
	"strings"
)

// table is one table of the schema.
type table struct {
	Name    string   `json:"name"`
	Columns []string `json:"columns"`
}

// tablesAfter gives the tables that the steps make. It runs them on an empty
// database, so no list of tables can fall behind the schema.
func tablesAfter(ctx context.Context, steps []migration) (tables []table, err error) {
	db, err := sql.Open("sqlite", ":memory:")
	if err != nil {
		return nil, err
	}
	defer db.Close()
	err = newStore(db, &sqlite{}).Read(ctx, func(tx *Tx) error {
		if err := tx.takeSteps(steps); err != nil {
			return err
		}
		return tx.each(`SELECT t.name, c.name FROM sqlite_schema t, pragma_table_info(t.name) c
			WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite%' ORDER BY t.name, c.cid`, func(rows *sql.Rows) error {
			var name, column string
			err := rows.Scan(&name, &column)
			if len(tables) == 0 || tables[len(tables)-1].Name != name {
				tables = append(tables, table{Name: name})
			}
			last := &tables[len(tables)-1]
			last.Columns = append(last.Columns, column)
			return err
		})
	})
	return tables, err
}

// row holds a nil, an int64, a string or a []byte for each column.
type row = []any

func (t table) each(tx *Tx, visit func(row) error) error {
	targets := make([]any, len(t.Columns))
	return tx.each("SELECT "+strings.Join(t.Columns, ", ")+" FROM "+t.Name, func(rows *sql.Rows) error {
		values := make(row, len(targets))
		for i := range values {
			targets[i] = &values[i]
		}
		if err := rows.Scan(targets...); err != nil {
			return err
		}
		return visit(values)
	})
}

// fill inserts the rows that source gives. Where the table has a row with the same key, that stays.
func (t table) fill(tx *Tx, source func(add func(row) error) error) error {
	var batch []row
	flush := func() error {
		rows := batch
		batch = batch[:0]
		return insertAll(tx, "INSERT INTO "+t.Name+" ("+strings.Join(t.Columns, ", ")+")", "ON CONFLICT DO NOTHING", rows,
			func(args []any, values row) ([]any, error) { return append(args, values...), nil })
	}
	if err := source(func(values row) error {
		if batch = append(batch, values); len(batch) < 8*chunk {
			return nil
		}
		return flush()
	}); err != nil {
		return err
	}
	return flush()
}

func (t table) copy(from, to *Tx) error {
	return t.fill(to, func(add func(row) error) error { return t.each(from, add) })
}
