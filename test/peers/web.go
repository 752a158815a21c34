package peers

import (
	"fmt"
	"testing"
)

// Nginx answers on a free port with the directives of one server block.
func Nginx(t testing.TB, directives string) *Daemon {
	t.Helper()
	d := newDaemon(t, "nginx", "")
	d.plainTCP = true
	var paths string
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		paths += fmt.Sprintf("%s_temp_path %s;\n", kind, kind)
	}
	const config = "daemon off; master_process off; pid pid;\nevents {}\nhttp {\naccess_log off;\n%sserver {\nlisten %s;\n%s}\n}\n"
	return d.run(fmt.Sprintf(config, paths, d.Addr, directives), "-p", d.Dir, "-e", "stderr")
}

// Caddy answers on a free port with the directives of one site block. It gets no certificate, and has no admin endpoint.
func Caddy(t testing.TB, directives string) *Daemon {
	t.Helper()
	d := newDaemon(t, "caddy", "")
	ip, port := d.split(d.Addr)
	config := fmt.Sprintf("{\n\tadmin off\n\tauto_https off\n}\nhttp://:%d {\nbind %s\n%s}\n", port, ip, directives)
	d.plainTCP, d.command = true, append(d.command, "run", "--adapter", "caddyfile", "--config", d.write("Caddyfile", config))
	d.Start()
	return d
}

// Traefik answers on a free port with a file provider's configuration. It looks for no update, and sends no statistics.
func Traefik(t testing.TB, routes string) *Daemon {
	t.Helper()
	d := newDaemon(t, "traefik", "")
	d.plainTCP, d.command = true, append(d.command, "--global.checkNewVersion=false", "--global.sendAnonymousUsage=false",
		"--entryPoints.web.address="+d.Addr, "--providers.file.filename="+d.write("routes.yaml", routes))
	d.Start()
	return d
}

// Redis keeps nothing on disk, and asks for a password.
func Redis(t testing.TB, password string) *Daemon {
	t.Helper()
	d := newDaemon(t, "redis-server", "")
	ip, port := d.split(d.Addr)
	d.plainTCP, d.command = true, append(d.command, "--bind", ip, "--port", fmt.Sprint(port), "--save", "", "--requirepass", password)
	d.Start()
	return d
}
