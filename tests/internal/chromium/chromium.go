// Package chromium starts a headless browser for a test. It needs harness.InNamespace,
// because Chromium looks up outside hosts as it starts.
package chromium

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"os"
	"slices"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// Start returns the context of a browser with an empty profile, which ends with the test.
func Start(t testing.TB, options ...chromedp.ExecAllocatorOption) context.Context {
	t.Helper()
	options = slices.Concat(chromedp.DefaultExecAllocatorOptions[:], options, []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(harness.Need(t, "chromium")), chromedp.DisableGPU,
		chromedp.WSURLReadTimeout(2 * harness.Patience), chromedp.Flag("disable-component-update", true),
	})
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, cancel := chromedp.NewExecAllocator(context.WithoutCancel(t.Context()), options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return ctx
}

// Trust has the browser accept a certificate.
func Trust(cert *harness.Cert) chromedp.ExecAllocatorOption {
	key := sha256.Sum256(cert.Pair.Leaf.RawSubjectPublicKeyInfo)
	return chromedp.Flag("ignore-certificate-errors-spki-list", base64.StdEncoding.EncodeToString(key[:]))
}

// HTTP3 has the browser speak HTTP/3 to an address without being told of it.
func HTTP3(address string) chromedp.ExecAllocatorOption {
	return chromedp.Flag("origin-to-force-quic-on", address)
}
