package cli

import (
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/roster"
	"github.com/keyzone/keyzone/zone"
)

func (a *app) readNames(path string) ([]string, error) {
	if path == "" {
		return nil, nil
	}
	file, err := a.Input(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return roster.ReadNames(file, path)
}

// readZone reads a master file, or standard input for -.
func (a *app) readZone(path, origin string, options zone.Options) (file *zone.File, err error) {
	options.KeepCase = true
	if origin != "" {
		if options.Origin, err = parseName(origin); err != nil {
			return nil, err
		}
	}
	if path == "-" {
		file, err = zone.Read(a.Stdin, "stdin", options)
	} else {
		file, err = zone.ReadFile(path, options)
	}
	if err != nil {
		return nil, fault.Input(err, "")
	}
	return file, nil
}
