// Package testenv gives tests real servers on loopback ports, and ends them
// with the test.
package testenv

import (
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Eventually calls check until it returns nil, and fails the test with the
// last error after 30 s.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(30 * time.Second)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still failing after 30 s: %v", err)
		}
		time.Sleep(pause)
	}
}

// SharedData returns the path of rel under ../shared/data, counted from the
// repository's root. It skips the test if that folder is absent.
func SharedData(t testing.TB, rel string) string {
	t.Helper()
	root, err := os.Getwd()
	must(t, err)
	// Not go.mod: integration/ and bench/ have their own.
	for !exists(filepath.Join(root, "internal", "testenv")) {
		if filepath.Dir(root) == root {
			t.Fatal("the test does not run inside the repository")
		}
		root = filepath.Dir(root)
	}
	data := filepath.Join(root, "..", "shared", "data")
	if !exists(data) {
		t.Skipf("needs %s from ../shared/data, which is not part of the repository", rel)
	}
	return filepath.Join(data, rel)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
