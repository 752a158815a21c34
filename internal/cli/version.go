package cli

import (
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
)

// release is set by the linker in a release build.
var release string

func version() string {
	if info, ok := debug.ReadBuildInfo(); release == "" && ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return release
}

type build struct {
	Version  string `json:"version"`
	Commit   string `json:"commit,omitempty"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
	PKCS11   bool   `json:"pkcs11"`
}

func (a *app) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Show the version, and how this program was built",
		Args:  console.Takes(0, 0),
		RunE: func(*cobra.Command, []string) error {
			b := build{Version: version(), Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
			if info, ok := debug.ReadBuildInfo(); ok {
				for _, setting := range info.Settings {
					if b.PKCS11 = b.PKCS11 || setting.Key == "CGO_ENABLED" && setting.Value == "1"; setting.Key == "vcs.revision" {
						b.Commit = setting.Value
					}
				}
			}
			if a.JSON {
				return console.PrintJSON(a.Console, b)
			}
			a.Say("keyzone %s", b.Version)
			if b.Commit != "" {
				a.Say("commit %s", b.Commit)
			}
			a.Say("built with %s for %s, %s PKCS#11", b.Go, b.Platform, map[bool]string{true: "with", false: "without"}[b.PKCS11])
			return nil
		},
	}
}
