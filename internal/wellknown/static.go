package wellknown

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/records"
)

// The files of an exported directory. stampFile has the time of the edition, by which a state that went back in time is noticed.
const (
	bodyFile    = "http-message-signatures-directory"
	headerFile  = bodyFile + ".headers"
	nginxFile   = "nginx.conf"
	stampFile   = ".edition"
	nginxHeader = "# Written by keyzone. Include it in the server block of "
)

func (dir folder) exported() bool {
	_, err := os.Stat(dir.path(stampFile))
	return err == nil
}

// exportTo writes the served edition for a static host.
func exportTo(dir folder, d *directory.Directory) error {
	if held, _ := os.ReadFile(dir.path(nginxFile)); len(held) > 0 && !strings.HasPrefix(string(held), nginxHeader) {
		return fmt.Errorf("%s is in the way, and keyzone did not write it; export to a folder of keyzone's own", dir.path(nginxFile))
	}
	var lines strings.Builder
	for _, field := range d.Header() {
		fmt.Fprintf(&lines, "%s: %s\n", field[0], field[1])
	}
	if err := makeReadableDir(string(dir)); err != nil {
		return err
	}
	return cmp.Or(dir.put(bodyFile, d.Served.Body()), dir.put(headerFile, []byte(lines.String())), dir.put(nginxFile, nginxConfig(d)),
		dir.put(stampFile, []byte(d.Changed.Format(time.RFC3339Nano))))
}

// nginxConfig holds the body too, so that a reload changes it together with its signatures. No value has a quote, a backslash or a $.
func nginxConfig(d *directory.Directory) []byte {
	text := fmt.Appendf(nil, "%s%s.\nlocation = %s {\n    types { }\n    default_type %s;\n    charset off;\n    gzip off;\n    expires off;\n", nginxHeader, d.Domain.Bare(), records.DirectoryPath, records.DirectoryType)
	// join gives a value through variables, since nginx reads no word of over 4,096 bytes.
	variables := 0
	join := func(value []byte) (names string) {
		for part := range slices.Chunk(value, 2048) {
			variables++
			text, names = fmt.Appendf(text, "    set $keyzone%d '%s';\n", variables, part), names+fmt.Sprint("$keyzone", variables)
		}
		return names
	}
	for _, field := range d.Header() {
		if field[0] == "Content-Type" { // default_type has set it
			continue
		}
		value := join([]byte(field[1]))
		text = fmt.Appendf(text, "    add_header %s %s;\n", field[0], value)
	}
	body := join(d.Served.Body())
	return fmt.Appendf(text, "    return 200 %s;\n}\n", body)
}

// exportedKeys gives the keys in a directory's folder, by their bytes, and the time of their edition. That is zero if there is none.
func exportedKeys(d *directory.Directory) (keys map[string]time.Time, edition time.Time) {
	if d.Dir == "" {
		return nil, edition
	}
	stamp, _ := os.ReadFile(folder(d.Dir).path(stampFile))
	body, _ := os.ReadFile(folder(d.Dir).path(bodyFile))
	listed, err := records.ParseDirectory(body)
	if keys = map[string]time.Time{}; err == nil {
		edition, _ = time.Parse(time.RFC3339Nano, string(stamp))
	}
	for _, key := range listed {
		keys[string(key.Key.Bytes)] = time.Time{}
	}
	return keys, edition
}
