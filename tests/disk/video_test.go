package disk

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func ffmpeg(t *testing.T, args ...string) string {
	t.Helper()
	result := harness.Tool(t, "ffmpeg", slices.Concat([]string{"-nostdin", "-v", "error", "-xerror"}, args)...)
	if result.Code != 0 || result.Stderr != "" {
		t.Fatalf("ffmpeg %v: %+v", args, result)
	}
	return result.Stdout
}

// play returns the checksum of each frame that ffmpeg decodes.
func play(t *testing.T, input string, seek ...string) string {
	t.Helper()
	output := []string{"-f", "framecrc", "-"}
	if seek == nil && strings.HasSuffix(input, ".mp4") { // decoding all of it would take long, and show nothing more
		output = append([]string{"-c", "copy"}, output...)
	}
	frames := ffmpeg(t, slices.Concat(seek, []string{"-i", input}, output)...)
	if strings.Count(frames, "\n0,") < 10 {
		t.Fatalf("%s has too few frames:\n%s", input, frames)
	}
	return frames
}

func withAndWithoutADisk(t *testing.T, test func(t *testing.T, s *site, forgetMemory func())) {
	t.Parallel()
	t.Run("memory", func(t *testing.T) { test(t, start(t, "cache.size = 64 * MB remap.max_object = 2 * MB"), func() {}) })
	t.Run("disk", func(t *testing.T) {
		s := start(t, withDisk)
		test(t, s, s.Restart)
	})
}

func TestThreePlaysOfAnHLSStreamFetchEachFileOnce(t *testing.T) {
	withAndWithoutADisk(t, func(t *testing.T, s *site, forgetMemory func()) {
		playlist := filepath.Join(s.origin.Root, "live.m3u8")
		ffmpeg(t, "-f", "lavfi", "-i", "testsrc=duration=6:size=160x120:rate=10", "-c:v", "mpeg2video", "-g", "10", "-hls_time", "1", "-hls_playlist_type", "vod", playlist)
		want := play(t, playlist)
		for range 3 {
			if play(t, s.url+"/live.m3u8") != want {
				t.Error("the frames differ")
			}
			forgetMemory()
		}
		if asked := s.origin.Requests(); len(asked) != 7 {
			t.Errorf("for a playlist and six segments, the origin was asked %v", asked)
		}
	})
}

func TestSeekingInAnMP4FetchesSlicesOnce(t *testing.T) {
	withAndWithoutADisk(t, func(t *testing.T, s *site, forgetMemory func()) {
		// Noise does not compress. The index is at the end, so a player starts with a seek.
		file := filepath.Join(s.origin.Root, "film.mp4")
		ffmpeg(t, "-f", "lavfi", "-i", "testsrc=duration=30:size=320x240:rate=10,noise=alls=100:allf=t", "-c:v", "mjpeg", "-q:v", "2", file)
		info, err := os.Stat(file)
		if err != nil || info.Size() < 16<<20 {
			t.Fatal("the film is too small for slices", info.Size(), err)
		}
		seeks := [][]string{{"-ss", "25", "-t", "2"}, {"-ss", "14", "-t", "2"}}
		for _, seek := range seeks {
			if play(t, s.url+"/film.mp4", seek...) != play(t, file, seek...) {
				t.Errorf("%v: the frames differ", seek)
			}
		}
		// Once a whole play has filled the gaps, no slice has been fetched twice, and nothing more is.
		want := play(t, file)
		if play(t, s.url+"/film.mp4") != want {
			t.Error("the frames differ")
		}
		asked := s.origin.Count("/film.mp4")
		forgetMemory()
		if play(t, s.url+"/film.mp4", seeks[0]...) != play(t, file, seeks[0]...) || play(t, s.url+"/film.mp4") != want {
			t.Error("the cached frames differ")
		}
		if now := s.origin.Count("/film.mp4"); now != asked || int64(asked) > info.Size()>>20+1 || asked < 3 {
			t.Errorf("for %d bytes the origin was asked %d times, and then %d more", info.Size(), asked, now-asked)
		}
	})
}
