package harness

import (
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

const namespaceVariable = "HEARTH_TEST_NAMESPACE"

// InNamespace runs the calling test again in a network namespace that has only loopback, where every port is free.
// It returns true in there. Outside it returns false once the inner run is over, having adopted its result:
//
//	if !harness.InNamespace(t) {
//		return
//	}
func InNamespace(t *testing.T) bool {
	t.Helper()
	if os.Getenv(namespaceVariable) != "" {
		if err := raiseLoopback(); err != nil {
			Unavailable(t, "cannot set up a network namespace: "+err.Error())
		}
		return true
	}
	levels := strings.Split(t.Name(), "/")
	for i, level := range levels {
		levels[i] = "^" + regexp.QuoteMeta(level) + "$"
	}
	self, err := os.Executable()
	must(t, err)
	cmd := exec.Command(self, append(innerFlags(t), "-test.v", "-test.run="+strings.Join(levels, "/"))...)
	cmd.Env = append(os.Environ(), namespaceVariable+"=1", binaryVariable+"="+Binary(t))
	var inner *Process
	if err = isolate(cmd); err == nil {
		inner, err = spawn(t, cmd)
	}
	if err != nil {
		Unavailable(t, "cannot create a network namespace: "+err.Error())
	}
	<-inner.done
	switch output := inner.Log(); {
	case cmd.ProcessState.Success() && strings.Contains(output, "--- PASS: "+t.Name()+" "):
		t.Log(output)
	case cmd.ProcessState.Success() && strings.Contains(output, "--- SKIP: "+t.Name()+" "):
		t.Skip(output)
	default:
		t.Fatalf("in the namespace:\n%s", output)
	}
	return false
}

// innerFlags hands on the package's own flags. The inner run times out first, so that it is the one to show its stacks.
func innerFlags(t *testing.T) (flags []string) {
	flag.Visit(func(f *flag.Flag) {
		if !strings.HasPrefix(f.Name, "test.") {
			flags = append(flags, "-"+f.Name+"="+f.Value.String())
		}
	})
	if deadline, ok := t.Deadline(); ok {
		flags = append(flags, "-test.timeout="+(time.Until(deadline)*9/10).String())
	}
	return flags
}

// ReplaceFile hides an existing system file, such as /etc/resolv.conf, behind other content.
// It works only inside InNamespace, whose mounts are private.
func ReplaceFile(t *testing.T, path, content string) {
	t.Helper()
	if os.Getenv(namespaceVariable) == "" {
		t.Fatal("ReplaceFile needs InNamespace")
	}
	dir := TempDir(t)
	WriteFiles(t, dir, map[string]string{"replacement": content})
	if err := bindMount(filepath.Join(dir, "replacement"), path); err != nil {
		Unavailable(t, "cannot mount over "+path+": "+err.Error())
	}
	t.Cleanup(func() { _ = unmount(path) })
}
