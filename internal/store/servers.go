package store

import "encoding/json"

// Server is a `serve` process. It holds the lock named by Lock for as long as it runs.
type Server struct {
	// ID is the same for every server on one address of one machine, so a restart replaces its row.
	ID   string `json:"id"`
	Host string `json:"host"`
	// Local reaches its nameserver from its own machine, and Remote from the others.
	Local  string `json:"local"`
	Remote string `json:"remote,omitempty"`
	// Public is true if it listens on more than loopback.
	Public bool `json:"public,omitempty"`
	// PublicURL is where it answers strangers, if it does.
	PublicURL string `json:"public_url,omitempty"`
	// Wake is a loopback address where it takes word of a change, and acknowledges once that is served.
	Wake string `json:"wake"`
}

// SchedulerLock is held by the one server that runs the schedule.
const SchedulerLock = "scheduler"

// Lock names the lock that shows the server to be alive.
func (s Server) Lock() string { return "server/" + s.ID }

// Servers gives the servers that have started, and not ended cleanly.
func (tx *Tx) Servers() ([]Server, error) {
	return collect(tx, "SELECT data FROM servers ORDER BY id", scanJSON[Server])
}

// PutServer registers a server.
func (tx *Tx) PutServer(server Server) error {
	data, err := json.Marshal(server)
	if err != nil {
		return err
	}
	return tx.exec("INSERT INTO servers (id, data) VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET data = excluded.data", server.ID, data)
}

// DeleteServer undoes PutServer.
func (tx *Tx) DeleteServer(id string) error { return tx.exec("DELETE FROM servers WHERE id = ?", id) }
