package disk

import (
	"os"
	"strings"
	"testing"
)

const startsEmpty = "disk_cache starts empty"

// runWith ends the server by kill -9 and starts it with other modules.
func (s *site) runWith(modules string) {
	s.WriteConfig(s.config(modules))
	s.crash()
}

func TestAPurgeInARunWithoutTheFolderEmptiesIt(t *testing.T) {
	t.Parallel()
	for name, other := range map[string]string{"no module": "", "another folder": strings.Replace(withDisk, "PATH", "PATH-other", 1)} {
		t.Run(name, func(t *testing.T) {
			s := start(t, withDisk)
			page := s.publish("page", 1000)
			s.expect("/page", page, "stored")
			s.settle()
			s.runWith(other)
			s.runWith(withDisk)
			s.expect("/page", page, "detail=disk") // no purge, no loss

			s.runWith(other)
			if _, _, err := s.try("PURGE", "/page"); err != nil {
				t.Fatal(err)
			}
			s.runWith(other)
			if err := os.Rename(s.path, s.path+"-moved"); err != nil {
				t.Fatal(err)
			}
			s.path += "-moved"
			s.runWith(withDisk)
			s.expect("/page", page, "fwd=uri-miss")
			s.WaitLog(startsEmpty)

			s.Do("cache.clear('" + s.url + "/other')")
			s.settle()
			s.crash()
			s.expect("/page", page, "detail=disk")
			if asked := s.origin.Count("/page"); asked != 2 {
				t.Errorf("the origin was asked %d times", asked)
			}
		})
	}
}

func TestAPurgeAfterTheModuleIsUnloadedOutlastsTheRun(t *testing.T) {
	s := start(t, withDisk)
	page := s.publish("page", 1000)
	s.expect("/page", page, "stored")
	s.Do("modules.unload('disk_cache')")
	s.Do("cache.clear('" + s.url + "/page')")
	s.crash()
	s.expect("/page", page, "fwd=uri-miss")
}
