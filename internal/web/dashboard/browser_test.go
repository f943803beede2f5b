package dashboard_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/web/client"
	"github.com/tallygate/tallygate/schema"
)

type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T) *browser {
	var path string
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if found, err := exec.LookPath(name); err == nil && path == "" {
			path = found
		}
	}
	if path == "" {
		t.Skip("needs chromium on the PATH")
	}
	// Not t.TempDir, which fails the test if one of Chromium's children writes a last file.
	profile, err := os.MkdirTemp("", "chromium")
	testkit.Must(t, err)
	options := []chromedp.ExecAllocatorOption{chromedp.ExecPath(path), chromedp.UserDataDir(profile), chromedp.Flag("no-sandbox", os.Geteuid() == 0)}
	for flag := range strings.FieldsSeq("headless hide-scrollbars disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync") {
		options = append(options, chromedp.Flag(flag, true))
	}
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	ctx, stopProcess := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(func() {
		closeTab()
		stopProcess()
		cancel()
		_ = os.RemoveAll(profile)
	})
	b := &browser{t, ctx}
	b.do(chromedp.EmulateViewport(1280, 900))
	return b
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	testkit.Must(b.t, chromedp.Do(b.ctx, steps...))
}

// until waits for an expression to be true, also across a navigation.
func (b *browser) until(expression string) {
	b.t.Helper()
	testkit.Eventually(b.t, func() error {
		ok, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("document.readyState == 'complete' && Boolean("+expression+")"))
		if err == nil && !ok {
			text, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText"))
			err = fmt.Errorf("%s is false on this page:\n%s", expression, text)
		}
		return err
	})
}

func (b *browser) sees(selector, text string) {
	b.t.Helper()
	b.until(fmt.Sprintf("document.querySelector(%q)?.textContent.includes(%q)", selector, text))
}

func (b *browser) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

func (b *browser) press(keys string) {
	b.t.Helper()
	b.do(chromedp.KeyEvent(keys))
}

func allowed(t *testing.T, s *stack.Stack, account string) bool {
	t.Helper()
	verdict, err := client.Post[schema.Verdict](t.Context(), &s.Client, "/v1/check", schema.Check{Account: account})
	testkit.Must(t, err)
	return verdict.Allowed
}

func TestOperatorLiftsASuspensionInABrowser(t *testing.T) {
	b := newBrowser(t)
	s := stack.Start(t, testPolicy)
	const name = `<img src=x onerror="document.title='run'">a&b/..\n`
	spend(s, name, 8)

	b.do(chromedp.Navigate(s.URL))
	b.until("document.activeElement.id == 'token'")
	b.press(stack.Token + kb.Enter)
	b.sees("#near", name)
	b.sees("#spenders", name)
	b.until("document.querySelector('#plot-spend canvas') && !document.querySelector('main img')")

	b.click("#near a")
	b.sees("h1", name)
	b.sees("#status", "active")
	b.until(fmt.Sprintf("document.title == %q && !document.querySelector('main img, dialog img')", name+" · Tallygate"))

	// The suspension arrives while the operator is halfway through typing.
	b.click("#limits [data-limit=spend_limit]")
	b.press("2")
	spend(s, name, 3)
	b.sees("#status", "suspended")
	b.sees("#why", "It has spent $11.00 of $10.00 under spend_limit")
	if allowed(t, s, name) {
		t.Fatal("a suspended account's check was allowed")
	}
	b.press("5" + kb.Enter)
	b.sees("#done", "The override is set.")
	b.sees("#status", "active")
	b.sees("#limits", "$11.00 of $25.00")
	b.sees("#decisions", "Resumed, because spend_limit no longer applies.")
	if !allowed(t, s, name) {
		t.Fatal("the account is still refused after its limit was raised")
	}

	// The focus stays on a control within the part that updates.
	b.do(chromedp.Focus(chromedp.CSS("#plot-spend")))
	b.press(kb.ArrowLeft)
	b.sees("#plot-spend output", "$")
	spend(s, name, 1)
	b.sees("#month-spend", "$12.00")
	b.until("document.activeElement.id == 'plot-spend'")

	b.do(chromedp.EmulateViewport(360, 740))
	b.until("document.documentElement.scrollWidth <= 360")
	b.press("/")
	b.until("document.activeElement.id == 'search'")
	// chromedp types a character even after its key was intercepted.
	b.press(kb.Backspace + "A&B" + kb.Enter)
	b.sees("#matches", name)
	b.until("document.documentElement.scrollWidth <= 360")

	s.Stop()
	b.sees("#pulse", "Offline")
}

func (b *browser) fill(selector, value string) {
	b.t.Helper()
	b.do(chromedp.SetValue(chromedp.CSS(selector), value))
}

// fitsAPhone also saves pictures of the page, if TALLYGATE_TEST_SCREENSHOTS names a folder.
func (b *browser) fitsAPhone(name string) {
	b.t.Helper()
	for _, width := range []int64{360, 1280} {
		b.do(chromedp.EmulateViewport(width, 900))
		b.until(fmt.Sprintf("innerWidth == %d && document.documentElement.scrollWidth <= innerWidth", width))
		b.until("[...document.querySelectorAll('.plot')].every((box) => box.querySelector('canvas').clientWidth == box.clientWidth)")
		if folder := os.Getenv("TALLYGATE_TEST_SCREENSHOTS"); folder != "" {
			picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
			testkit.Must(b.t, err)
			testkit.Must(b.t, os.WriteFile(fmt.Sprintf("%s/%s-%d.png", folder, name, width), picture, 0o600))
		}
	}
}

func TestOperatorFollowsTheMoneyInABrowser(t *testing.T) {
	b := newBrowser(t)
	s := stack.Start(t, teamPolicy)
	now := time.Now().UTC()
	for day := 1; day <= 14; day++ {
		for i, team := range []string{"search", "support", "research"} {
			fields := fmt.Sprintf(`"account": "acme", "model": "small", "key": "%s-app", "labels": {"team": %[1]q}`, team)
			emitAt(s, now.AddDate(0, 0, -day), fields, (3-i)*100_001*(2+(day+i)%5))
		}
	}
	s.Emit(`{"account": "acme", "model": "brand-new", "usage": {"input_tokens": 5}}`)
	s.Emit(`{"id": "mistake", "account": "acme", "model": "m", "labels": {"team": "red"}, "usage": {"input_tokens": 3}}`)
	s.Settle()

	b.do(chromedp.Navigate(s.URL + "/spend?id=acme"))
	b.until("document.activeElement.id == 'token'")
	b.press(stack.Token + kb.Enter)
	b.sees("#unpriced", "1 unpriced event")

	// What is chosen outlasts an update of the page.
	b.fill("#picker [name=from]", now.AddDate(0, 0, -14).Format(time.DateOnly))
	b.fill("#picker [name=by]", "label.team")
	s.Emit(`{"account": "acme", "model": "brand-new", "usage": {"input_tokens": 5}}`)
	b.sees("#unpriced", "2 unpriced events")
	b.click("#picker button")
	b.sees("#bands", "By team")
	b.sees("#bands tfoot", "$37.400344")
	b.until("document.querySelector('#export').search.includes('by=label.team')")
	b.fitsAPhone("spend")
	b.do(chromedp.Focus(chromedp.CSS("#plot-spend")))
	b.press(kb.ArrowLeft + kb.ArrowLeft + kb.ArrowLeft)
	b.sees("#plot-spend output", "search: $")

	b.click(".tabs a[href^='/events']")
	b.sees("#events", "mistake")
	b.click("[data-listed=mistake]")
	b.until("document.querySelector('dialog[open] [name=cost]').value == '$3.00'")
	b.fitsAPhone("void")
	b.click("dialog[open] .primary")
	b.sees("#events .void", "mistake")
	b.fitsAPhone("events")
	b.click(".tabs a[href^='/spend']")
	b.sees("#bands tfoot", "$34.400344")

	b.click(".tabs a[href^='/account']")
	b.sees("#issued", "No key has been issued.")
	b.click("#open-issue")
	b.press("production" + kb.Tab + "team=red" + kb.Enter)
	b.sees("#secret", "sk-tg-")
	b.fitsAPhone("secret")
	b.do(chromedp.Reload())
	b.sees("#issued", "production")
	b.until("!document.documentElement.outerHTML.includes('sk-tg-') && !document.querySelector('dialog[open]')")
	b.click("#issued [data-dialog=rotate_key]")
	b.click("dialog[open] .primary")
	b.sees(".secret", "The former secret works until")
	b.click("#back")

	s.Emit(`{"account": "acme", "model": "m", "labels": {"team": "red"}, "usage": {"input_tokens": 19}}`)
	b.sees("#labels", "$19.00 of $20.00")
	b.click("#labels [data-label='team=red']")
	b.press("24" + kb.Enter)
	b.sees("#labels", "$19.00 of $24.00")
	b.fitsAPhone("account")

	b.click("#issued [data-dialog=revoke_key]")
	b.click("dialog[open] .primary")
	b.sees("#issued", "revoked")
	b.click("#open-plan")
	b.fill("dialog[open] [name=plan]", "open")
	b.click("dialog[open] .primary")
	b.sees("#decisions", "Moved from plan teams to open")
}
