// Package download keeps a file on disk up to date with a URL.
package download

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"time"
)

const (
	// MaxSize bounds a download after decompression.
	MaxSize      = 256 << 20
	timeout      = 5 * time.Minute
	headTimeout  = 30 * time.Second
	maxRedirects = 5
)

// File is the copy of one URL. It belongs to one goroutine at a time.
type File struct {
	// Path is where the copy is kept, if there is one.
	Path string
	// Version describes the copy that the caller has taken up.
	Version Version

	url string
	tls *tls.Config
}

// Version is kept beside the copy, as JSON.
type Version struct {
	ETag         string `json:"etag,omitempty"`
	LastModified string `json:"last_modified,omitempty"`
	// Checked is when the server last sent or confirmed it.
	Checked time.Time `json:"checked"`
}

// New neither downloads nor writes anything. The copy's name is a digest, since a URL may hold a secret.
func New(address, dir string, config *tls.Config) *File {
	digest := sha256.Sum256([]byte(address))
	f := &File{Path: filepath.Join(dir, fmt.Sprintf("%x.txt", digest[:8])), url: address, tls: config}
	if saved, err := os.ReadFile(f.versionPath()); err == nil && json.Unmarshal(saved, &f.Version) != nil {
		f.Version = Version{}
	}
	return f
}

func (f *File) versionPath() string { return f.Path + ".json" }

// Update asks for the URL unless it is unchanged. It gives a new file to accept,
// and replaces the copy with it only if that succeeds.
func (f *File) Update(ctx context.Context, now time.Time, accept func(path string) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("not finished after %v", timeout))
	defer cancel()
	response, err := f.get(ctx)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	switch status := response.StatusCode; {
	case status == http.StatusOK:
		if err := f.replace(response, accept); err != nil {
			return err
		}
		f.Version = Version{ETag: response.Header.Get("ETag"), LastModified: response.Header.Get("Last-Modified")}
	case status != http.StatusNotModified || f.Version.ETag+f.Version.LastModified == "":
		return fmt.Errorf("the server answers %d %s", status, http.StatusText(status))
	}
	f.Version.Checked = now
	saved, _ := json.Marshal(f.Version)
	_ = os.WriteFile(f.versionPath(), saved, 0o600) // without it, the next start only downloads sooner
	return nil
}

func (f *File) get(ctx context.Context) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, f.url, nil)
	if err != nil {
		return nil, errors.New("the URL is malformed")
	}
	request.Header.Set("User-Agent", "hearth")
	for name, value := range map[string]string{"If-None-Match": f.Version.ETag, "If-Modified-Since": f.Version.LastModified} {
		if value != "" {
			request.Header.Set(name, value)
		}
	}
	client := http.Client{
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, TLSClientConfig: f.tls, DisableKeepAlives: true,
			TLSHandshakeTimeout: headTimeout, ResponseHeaderTimeout: headTimeout,
		},
		CheckRedirect: checkRedirect,
	}
	response, err := client.Do(request)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		err = withURL.Err
	}
	return response, err
}

func checkRedirect(next *http.Request, earlier []*http.Request) error {
	next.Header.Del("Referer") // it would hold the URL's secret
	switch {
	case len(earlier) > maxRedirects:
		return fmt.Errorf("more than %d redirects", maxRedirects)
	case earlier[0].URL.Scheme == "https" && next.URL.Scheme != "https":
		return errors.New("a redirect leads from https to http")
	}
	return nil
}

func (f *File) replace(response *http.Response, accept func(path string) error) error {
	tooLarge := fmt.Errorf("larger than %d MB", MaxSize>>20)
	if response.ContentLength > MaxSize {
		return tooLarge
	}
	part, err := f.createPart()
	if err != nil {
		return err
	}
	defer os.Remove(part.Name())
	size, err := io.Copy(part, io.LimitReader(response.Body, MaxSize+1))
	if size > MaxSize {
		err = tooLarge
	}
	if err = errors.Join(err, part.Sync(), part.Close()); err != nil {
		return err
	}
	if err := accept(part.Name()); err != nil {
		return err
	}
	return os.Rename(part.Name(), f.Path)
}

// createPart also removes what a download that was killed has left.
func (f *File) createPart() (*os.File, error) {
	dir, pattern := filepath.Dir(f.Path), filepath.Base(f.Path)+".part*"
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	entries, _ := os.ReadDir(dir) // creating the file reports what is wrong
	for _, entry := range entries {
		if isPart, _ := filepath.Match(pattern, entry.Name()); isPart {
			if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > 2*timeout {
				_ = os.Remove(filepath.Join(dir, entry.Name()))
			}
		}
	}
	return os.CreateTemp(dir, pattern)
}
