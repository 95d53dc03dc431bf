package docs_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/lua/console"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

// TestSnippets runs each Lua block of each page, by its first line:
//
//	-- modules/NAME.lua   is saved as that file and loaded
//	-- console            runs on a server that has the last config above it;
//	                      a line that ends in "--> text" must give that text
//	anything else         is a config, for hearth check
//
// The example modules, the page's named blocks and any certificates that it mentions
// lie beside the config.
func TestSnippets(t *testing.T) {
	for _, p := range readPages(t) {
		t.Run(strings.ReplaceAll(p.name, "/", "_"), func(t *testing.T) {
			t.Parallel()
			// The pages use fixed ports and outside addresses.
			if hasLua(p) && harness.InNamespace(t) {
				runPage(t, p)
			}
		})
	}
}

func hasLua(p page) bool {
	for _, b := range p.blocks {
		if b.language == "lua" {
			return true
		}
	}
	return false
}

func runPage(t *testing.T, p page) {
	files := filesOf(t, p)
	moduleFile := regexp.MustCompile(`^-- ((?:kres_)?modules/(\w+)\.lua)\n`)
	var config string
	var server *harness.Hearth
	for _, b := range p.blocks {
		where := fmt.Sprintf("%s:%d", p.name, b.line)
		switch module := moduleFile.FindStringSubmatch(b.text); {
		case b.language != "lua":
		case module != nil:
			files[module[1]] = b.text
			check(t, where, "modules.load('"+module[2]+"')", files)
			if server != nil {
				server.WriteFile(module[1], b.text)
			}
		case strings.HasPrefix(b.text, "-- console"):
			if server == nil {
				server = harness.Start(t, config, harness.Files(files))
			}
			converse(t, where, server, b.text)
		default:
			config = b.text
			check(t, where, config, files)
			if server != nil {
				server.Stop()
				server = nil
			}
		}
	}
}

func filesOf(t *testing.T, p page) map[string]string {
	files := map[string]string{}
	examples, _ := filepath.Glob(filepath.Join(harness.Root(t), "examples", "modules", "*.lua"))
	for _, path := range examples {
		files["modules/"+filepath.Base(path)] = read(t, path)
	}
	cert := harness.NewCert(t)
	for _, b := range p.blocks {
		for _, match := range regexp.MustCompile(`['"](\w[\w./-]*\.(?:pem|crt|key))['"]`).FindAllStringSubmatch(b.text, -1) {
			if files[match[1]] = read(t, cert.CertFile); strings.Contains(match[1], "key") {
				files[match[1]] = read(t, cert.KeyFile)
			}
		}
		if b.file != "" && b.file != "config.lua" {
			files[b.file] = b.text
		}
	}
	return files
}

func read(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func check(t *testing.T, where, config string, files map[string]string) {
	t.Helper()
	if result := harness.Check(t, config, harness.Files(files)); result.Code != 0 {
		t.Errorf("%s: %s", where, result.Output())
	}
}

func converse(t *testing.T, where string, server *harness.Hearth, script string) {
	t.Helper()
	client, err := console.Dial(server.Socket)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	var pending string
	for line := range strings.Lines(script) {
		pending += line
		reply := client.Evaluate(pending, console.Text)
		if reply.Incomplete {
			continue
		}
		if _, want, stated := strings.Cut(line, "--> "); reply.Failed || stated && reply.Text != strings.TrimSpace(want) {
			t.Errorf("%s: %s gives %s", where, strings.TrimSpace(pending), reply.Text)
		}
		pending = ""
	}
	if pending != "" {
		t.Errorf("%s: %s stops short", where, pending)
	}
}
