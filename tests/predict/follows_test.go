package predict_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// fullName is what the console calls one of the rig's names.
func (r *rig) fullName(name string) string {
	return map[string]string{"dns": strings.ToUpper(name) + ".example.com", "resp": name, "http": "http://" + harness.Addr(r.port) + "/" + name}[r.protocol]
}

func TestFollowsOnEveryProtocol(t *testing.T) {
	t.Parallel()
	onEachProtocol(t, func(t *testing.T, protocol string) {
		r := start(t, protocol, 60, "predict = { HERE }")
		onTheRealClock(t, func(name string, at func(float64)) error {
			page, image := name+"page", name+"image"
			for visit := range 2 {
				at(2.5 * float64(visit))
				r.ask(page)
				at(2.5*float64(visit) + 0.2)
				r.ask(image)
			}
			at(5)
			var expected []struct{ Name string }
			if r.EvalJSON(fmt.Sprintf("predict.follows('%s')", r.fullName(page)), &expected); len(expected) != 1 || !strings.Contains(expected[0].Name, image) {
				return fmt.Errorf("the page is followed by %v", expected)
			}
			r.Do("cache.clear()")
			r.ask(page)
			at(5.5)
			if r.fetches(image) != 2 || !r.hits(image) || r.fetches(image) != 2 || r.Stat("predict.follows.used") == 0 {
				return errors.New("the image was not prefetched: " + r.Eval("stats.list('predict.follows')"))
			}
			return nil
		})
	})
}

func TestForgottenNameIsInNoFile(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"dns", "http"} {
		r := start(t, protocol, 3600, "predict = { HERE }")
		onDisk := func(name string) (found bool) {
			r.Do("cache.save()")
			err := filepath.WalkDir(r.Dir, func(path string, entry fs.DirEntry, err error) error {
				if err == nil && entry.Type().IsRegular() {
					var content []byte
					content, err = os.ReadFile(path)
					found = found || bytes.Contains(bytes.ToLower(content), []byte(name))
				}
				return err
			})
			if err != nil {
				t.Fatal(err)
			}
			return found
		}
		r.ask("embarrassing")
		r.ask("harmless")
		r.WaitStat("predict.tracked", 2)
		if r.Do("cache.clear()"); !onDisk("embarrassing") {
			t.Fatal("the history was not saved")
		}
		wantReply(t, r.Hearth, fmt.Sprintf("predict.forget('%s')", r.fullName("embarrassing")), "1")
		if onDisk("embarrassing") || !onDisk("harmless") {
			t.Errorf("%s: forgetting one name kept it, or took the other", protocol)
		}
		if wantReply(t, r.Hearth, "predict.forget()", "1"); onDisk("harmless") {
			t.Errorf("%s: forgetting all kept a name", protocol)
		}
	}
}
