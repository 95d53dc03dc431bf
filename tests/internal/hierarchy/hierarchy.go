// Package hierarchy writes a root and the zones under it, signed by ldns, with a config for
// one nsd at each address. The servers need port 53, and so a network namespace.
package hierarchy

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

// Zone describes a zone. Its SOA, its servers' records and its delegation are made up.
type Zone struct {
	// Name has its final dot.
	Name    string
	Servers []string
	Records string
	// TTL is that of the delegation, the keys and any record without its own. The default is an hour.
	TTL      int
	Unsigned bool
	// Keygen and Signzone are further arguments of ldns-keygen and ldns-signzone. The default key is ECDSA P-256.
	Keygen, Signzone string
	// Delegation, if set, replaces the NS records and glue in the parent. DS replaces its DS.
	// Either may be a comment, for nothing.
	Delegation, DS string
	// Edit, if set, is given each line of the signed zone, and returns what takes its place.
	Edit func(line string) string
}

// Hierarchy is the files of some zones.
type Hierarchy struct {
	Dir string
	// DS holds the record of each signed zone's key.
	DS map[string]string
	// Addresses are those of the servers, sorted.
	Addresses []string

	zones map[string][]string // by address
}

// Write signs the zones from the leaves up. It also writes root.hints and root.ds.
func Write(dir string, zones []Zone) (*Hierarchy, error) {
	h := &Hierarchy{Dir: dir, DS: map[string]string{}, zones: map[string][]string{}}
	zones = slices.Clone(zones)
	slices.SortStableFunc(zones, func(a, b Zone) int { return dns.CountLabel(b.Name) - dns.CountLabel(a.Name) })
	for i := range zones {
		z := &zones[i]
		z.TTL = cmp.Or(z.TTL, 3600)
		if err := h.write(z); err != nil {
			return nil, fmt.Errorf("zone %s: %w", z.Name, err)
		}
		if at := slices.IndexFunc(zones[i+1:], func(p Zone) bool { return dns.IsSubDomain(p.Name, z.Name) }); at >= 0 {
			zones[i+1+at].Records += "\n" + cmp.Or(z.Delegation, z.serverRecords()) + "\n" + cmp.Or(z.DS, h.DS[z.Name])
		}
		for _, address := range z.Servers {
			if h.zones[address] = append(h.zones[address], z.Name); !slices.Contains(h.Addresses, address) {
				h.Addresses = append(h.Addresses, address)
			}
		}
	}
	slices.Sort(h.Addresses)
	root := zones[len(zones)-1]
	return h, errors.Join(h.save("root.hints", root.serverRecords()), h.save("root.ds", h.DS["."]+"\n"))
}

func (z *Zone) serverRecords() string {
	var text strings.Builder
	for i, server := range z.Servers {
		name, rtype := fmt.Sprintf("ns%d.%s", i+1, strings.TrimPrefix(z.Name, ".")), "A"
		if strings.Contains(server, ":") {
			rtype = "AAAA"
		}
		fmt.Fprintf(&text, "%s %d IN NS %s\n%[3]s %[2]d IN %[4]s %s\n", z.Name, z.TTL, name, rtype, server)
	}
	return text.String()
}

func (h *Hierarchy) save(name, text string) error {
	return os.WriteFile(filepath.Join(h.Dir, name), []byte(text), 0o644)
}

func (h *Hierarchy) run(command string) (string, error) {
	words := strings.Fields(command)
	cmd := exec.Command(words[0], words[1:]...)
	var complaints strings.Builder
	cmd.Dir, cmd.Stderr = h.Dir, &complaints
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", command, err, &complaints)
	}
	return strings.TrimSpace(string(output)), nil
}

func fileOf(zone string) string { return "zone." + zone + "txt" }

func (h *Hierarchy) write(z *Zone) error {
	file := fileOf(z.Name)
	text := fmt.Sprintf("$ORIGIN %s\n$TTL %d\n@ IN SOA ns1 hostmaster 1 3600 600 86400 %[2]d\n%s%s\n", z.Name, z.TTL, z.serverRecords(), z.Records)
	if err := h.save(file, text); err != nil || z.Unsigned {
		return err
	}
	key, err := h.run("ldns-keygen -k " + cmp.Or(z.Keygen, "-a ECDSAP256SHA256") + " " + z.Name)
	if err != nil {
		return err
	}
	ds, err := h.run("ldns-key2ds -n -2 " + key + ".key")
	if err != nil {
		return err
	}
	h.DS[z.Name] = fmt.Sprintf("%s %d %s", z.Name, z.TTL, strings.Join(strings.Fields(ds)[2:], " "))
	signed, err := h.run("ldns-signzone -f - " + z.Signzone + " " + file + " " + key)
	if err != nil {
		return err
	}
	var edited strings.Builder
	for line := range strings.Lines(signed) {
		if line = strings.Join(strings.Fields(line), " "); z.Edit != nil {
			line = z.Edit(line)
		}
		edited.WriteString(line + "\n")
	}
	return h.save(file, edited.String())
}

const nsdConfig = `server:
	%[3]s
	username: ""
	chroot: ""
	database: ""
	zonesdir: "%[1]s"
	pidfile: "%[2]s.pid"
	zonelistfile: "%[2]s.list"
	xfrdfile: "%[2]s.state"
	xfrdir: "%[1]s"
	server-count: 1
	rrl-size: 1
	rrl-ratelimit: 0
	rrl-whitelist-ratelimit: 0
remote-control:
	control-enable: yes
	control-interface: "%[2]s.sock"
`

// NSD writes the config of the server for an address, which listens at each "ip@port", and returns its path.
func (h *Hierarchy) NSD(address string, listen ...string) (string, error) {
	name := fmt.Sprint("nsd", slices.Index(h.Addresses, address))
	config := fmt.Sprintf(nsdConfig, h.Dir, filepath.Join(h.Dir, name), "ip-address: "+strings.Join(listen, "\n\tip-address: "))
	for _, zone := range h.zones[address] {
		config += fmt.Sprintf("zone:\n\tname: %q\n\tzonefile: %q\n", zone, fileOf(zone))
	}
	return filepath.Join(h.Dir, name+".conf"), h.save(name+".conf", config)
}

// AddAddresses gives loopback the servers' addresses, and any more.
func (h *Hierarchy) AddAddresses(more ...string) error {
	for _, address := range append(more, h.Addresses...) {
		command := "ip address replace " + address + " dev lo"
		if strings.Contains(address, ":") {
			command += " nodad"
		}
		if _, err := h.run(command); err != nil {
			return err
		}
	}
	return nil
}
