package peers

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"
)

// OpenDKIM signs as a milter, with more lines of configuration. Under root it runs as Debian's user for it.
func OpenDKIM(t testing.TB, lines string) *Daemon {
	t.Helper()
	d := newDaemon(t, "opendkim", "")
	ip, port := d.split(d.Addr)
	config := fmt.Sprintf("Background false\nMode s\nSocket inet:%d@%s\nNameservers 127.0.0.1\nCanonicalization relaxed/relaxed\n%s", port, ip, lines)
	if os.Geteuid() == 0 {
		config += "UserID opendkim\n"
	}
	d.plainTCP, d.command = true, append(d.command, "-x", d.shared("opendkim.conf", config))
	d.Start()
	return d
}

// Rspamd signs as a milter, with the settings of its dkim_signing module. It loads no other module, and no map but those named.
func Rspamd(t testing.TB, settings string) *Daemon {
	t.Helper()
	d := newDaemon(t, "rspamd", "")
	config := fmt.Sprintf(`options { filters = "dkim"; map_watch_interval = 0.5s; disable_hyperscan = true; disable_monitoring = true; tempdir = %[3]q; hs_cache_dir = %[3]q;
  url_tld = %[4]q; dns { nameserver = ["127.0.0.1:1"]; } }
logging { type = "console"; level = "info"; }
lang_detection { languages_enable = ["en"]; }
actions { reject = 15; }
modules { path = "/usr/share/rspamd/plugins/dkim_signing.lua"; }
dkim { }
dkim_signing {
%[1]s}
worker "rspamd_proxy" { bind_socket = %[2]q; count = 1; milter = true; upstream "local" { default = true; self_scan = true; } }
`, settings, d.Addr, d.Dir, d.shared("suffixes.dat", "com\nnet\norg\n")) // compiling the whole list can take over a minute
	if os.Geteuid() == 0 {
		d.command = append(d.command, "-u", "_rspamd", "-g", "_rspamd")
	}
	d.plainTCP, d.command = true, append(d.command, "--no-fork", "--skip-template", "-c", d.shared("rspamd.conf", config))
	d.Start()
	return d
}

// shared writes a file, and opens the folder, for a server that leaves root.
func (d *Daemon) shared(name, content string) string {
	d.t.Helper()
	path := d.write(name, content)
	for _, err := range []error{os.Chmod(d.Dir, 0o777|os.ModeSticky), os.Chmod(path, 0o644)} {
		if err != nil {
			d.t.Fatal(err)
		}
	}
	return path
}

// Milt hands a mail to a milter, as a mail server does for a local sender. It gives the mail with the headers that were added.
func (d *Daemon) Milt(from, subject string) (string, error) {
	conn, err := net.Dial("tcp", d.Addr)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	const version, allActions, body = "\x00\x00\x00\x06", "\x00\x00\x01\xff", "hello\r\n"
	mail := fmt.Sprintf("From: %s\r\nSubject: %s\r\n\r\n%s", from, subject, body)
	// A milter sets these bits for the steps that it does not answer.
	silence, silent := map[byte]uint32{'L': 0x80, 'C': 0x1000, 'H': 0x2000, 'M': 0x4000, 'R': 0x8000, 'N': 0x40000, 'B': 0x80000}, uint32(0)
	for _, packet := range []string{
		"O" + version + allActions + "\x00\x0c\xf0\x80", "Clocalhost\x004\x00\x19127.0.0.1\x00", "Hlocalhost\x00", "M<" + from + ">\x00", "R<b@example.net>\x00",
		"LFrom\x00" + from + "\x00", "LSubject\x00" + subject + "\x00", "N", "B" + body, "E",
	} {
		if _, err := conn.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(packet))), packet...)); err != nil {
			return "", err
		}
		for answered := silent&silence[packet[0]] != 0; !answered; {
			reply, err := readMilterPacket(conn)
			if err != nil {
				return "", err
			}
			switch reply[0] {
			case 'i', 'h': // a header to insert comes with its place
				fields := strings.Split(strings.TrimLeft(reply[1:], "\x00\x01"), "\x00")
				mail = fields[0] + ": " + strings.ReplaceAll(strings.ReplaceAll(fields[1], "\r", ""), "\n", "\r\n") + "\r\n" + mail
			case 'm', 'p':
			case 'a':
				return mail, nil
			case 'O':
				answered, silent = true, binary.BigEndian.Uint32([]byte(reply[9:]))
			case 'c':
				answered = true
			default:
				return "", fmt.Errorf("the milter answers %q to %q", reply, packet)
			}
		}
	}
	return mail, nil
}

func readMilterPacket(conn io.Reader) (string, error) {
	var length uint32
	if err := binary.Read(conn, binary.BigEndian, &length); err != nil || length == 0 {
		return "", fmt.Errorf("the milter has hung up: %w", err)
	}
	packet := make([]byte, length)
	_, err := io.ReadFull(conn, packet)
	return string(packet), err
}
