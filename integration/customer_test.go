//go:build integration

package integration_test

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/testkit"
)

// A call of gpt-test costs $0.006, and one of claude-test $0.01.
const platformPolicy = `
default_plan: free
prices:
  - {model: gpt-test, per: 1000000, rates: {input_tokens: "3", output_tokens: "15"}}
  - {model: claude-test, per: 1000000, rates: {input_tokens: "5", output_tokens: "25"}}
plans:
  free: {}
  pro:
    credits: {amount: "0.02", every: month}
    limits: [{name: team, scope: label.team, meter: cost, kind: calendar, window: month, max: "0.022"}]
`

// platform is `up`, two proxies, two stand-in providers, and the openai client.
type platform struct {
	*site
	data    string
	proxies []*process
	// secrets has each that is in use: the customers' and the providers'.
	secrets []string
	// served counts the calls that have reached each provider.
	served [2]atomic.Int32
	orders io.Writer
	gave   *bufio.Scanner
}

func TestCustomersWholeLife(t *testing.T) {
	// The calls must all fall in one month.
	if soon := time.Now().UTC().Add(patience); soon.Month() != time.Now().UTC().Month() {
		time.Sleep(patience)
	}
	month := time.Now().UTC().Format("2006-01")
	p := startPlatform(t)
	first, second := p.proxies[0], p.proxies[1]
	p.run("account", "acme", "set-plan", "pro")
	red, blue, rival := p.issue("acme", "red"), p.issue("acme", "blue"), p.issue("rival", "red")

	p.sees(red, "acme spent 0, has 0.02, and team=red used 0: []")
	p.gets(first, red, "models -", "claude-test gpt-test")
	p.gets(first, red, "chat gpt-test", "Hello")
	p.gets(second, red, "stream claude-test", "Hello")
	p.sees(red, "acme spent 0.016, has 0.004, and team=red used 0.016: [{claude-test 0.01} {gpt-test 0.006}]")
	p.gets(first, red, "chat gpt-test", "Hello")
	p.sees(red, "acme spent 0.022, has 0, and team=red used 0.022: [{claude-test 0.01} {gpt-test 0.012}]")

	// The team's budget is spent. Another team goes on, and so does another account's team of that name.
	p.gets(first, red, "chat gpt-test", "402 team")
	p.gets(second, red, "chat claude-test", "402 team")
	p.gets(second, blue, "chat gpt-test", "Hello")
	p.gets(first, rival, "chat claude-test", "Hello")
	p.sees(blue, "acme spent 0.028, has 0, and team=blue used 0.006: [{claude-test 0.01} {gpt-test 0.018}]")

	p.run("account", "acme", "add-credits", "0.015")
	p.gets(first, blue, "chat claude-test", "Hello")
	p.sees(blue, "acme spent 0.038, has 0.005, and team=blue used 0.016: [{claude-test 0.02} {gpt-test 0.018}]")
	p.gets(second, blue, "stream gpt-test", "Hello")

	p.sees(rival, "rival spent 0.01, has 0, and  used : [{claude-test 0.01}]")
	if _, err := p.view(first, rival, "?account=acme"); err == nil || !strings.HasPrefix(err.Error(), "400") {
		t.Errorf("asking for another's usage gives %v", err)
	}
	for _, order := range []string{"upload a.txt", "files -", "download file-1", "quote file-1", "continue resp-1"} {
		p.gets(second, rival, order, "403")
	}

	p.run("key", "revoke", "acme", "blue")
	for _, proxy := range p.proxies {
		eventually(t, func() error {
			if _, err := p.view(proxy, blue, ""); err == nil {
				return fmt.Errorf("%s still knows the key", proxy.name)
			}
			return nil
		})
		p.gets(proxy, blue, "chat gpt-test", "401")
	}
	if got := [2]int32{p.served[0].Load(), p.served[1].Load()}; got != [2]int32{4, 3} {
		t.Errorf("the providers served %v calls, want 4 and 3", got)
	}
	p.stop(p.proxies...)
	p.run("verify")

	p.closeMonth("acme", month)
	var statement struct {
		Closed  bool
		Total   string
		Applied string `json:"credits_applied"`
		Due     string `json:"amount_due"`
		Balance string `json:"closing_balance"`
	}
	testkit.Must(t, p.api.call(t.Context(), "GET", "/v1/accounts/acme/statement?month="+month, nil, &statement))
	if got, want := fmt.Sprintf("%+v", statement), "{Closed:true Total:0.044 Applied:0.035 Due:0.009 Balance:0}"; got != want {
		t.Errorf("the statement is %s, want %s", got, want)
	}
	p.keptNoSecret(red)
}

func startPlatform(t *testing.T) *platform {
	p := &platform{site: newSite(t), data: t.TempDir(), secrets: []string{"sk-of-the-first-provider", "sk-of-the-second-provider"}}
	p.startClient()
	p.startUp(filepath.Join(p.data, "up"), p.file("policy.yaml", platformPolicy))
	providers := "providers:\n"
	for i, name := range []string{"gpt", "claude"} {
		key := p.secrets[i]
		upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			p.served[i].Add(1)
			if r.Header.Get("Authorization") != "Bearer "+key || strings.Contains(fmt.Sprint(r.Header), "sk-tg-") {
				t.Errorf("the provider of %s was sent the wrong key", name)
			}
			standInUpstream(w, r)
		}))
		t.Cleanup(upstream.Close)
		p.env["KEY_OF_"+name] = key
		providers += fmt.Sprintf("  - {name: %s, url: %q, key_env: TALLYGATE_KEY_OF_%[1]s, models: [%[1]s-*]}\n", name, upstream.URL)
	}
	for _, name := range []string{"first", "second"} {
		proxy := p.define("proxy", "--providers", p.file("providers.yaml", providers), "--data", filepath.Join(p.data, name))
		proxy.Ready = func(ctx context.Context) error {
			_, err := fetch(ctx, "GET", "http://"+proxy.relay.Addr()+"/readyz", nil, http.Header{})
			return err
		}
		p.proxies = append(p.proxies, proxy)
	}
	p.start(p.proxies...)
	return p
}

func (p *platform) startClient() {
	script := exec.CommandContext(testkit.Within(p.t, 2*patience), filepath.Join(installClients(p.t), "bin", "python"), "clients/customer.py")
	script.Env, script.Stderr = []string{}, os.Stderr // no variable may give the client another host or key
	orders, err := script.StdinPipe()
	testkit.Must(p.t, err)
	results, err := script.StdoutPipe()
	testkit.Must(p.t, err)
	testkit.Must(p.t, script.Start())
	p.t.Cleanup(func() { _ = script.Wait() }) // the test's context has ended it
	p.orders, p.gave = orders, bufio.NewScanner(results)
}

// issue returns the secret of a new key, which has its team's name.
func (p *platform) issue(account, team string) string {
	var issued struct{ Key string }
	request := document(fmt.Sprintf(`{"name": %q, "labels": {"team": %[1]q}}`, team))
	testkit.Must(p.t, p.api.call(p.t.Context(), "POST", "/v1/accounts/"+account+"/keys", request, &issued))
	p.secrets = append(p.secrets, issued.Key)
	return issued.Key
}

// gets has the client make a call, and checks how its result starts.
func (p *platform) gets(proxy *process, secret, order, want string) {
	p.t.Helper()
	_, err := fmt.Fprintln(p.orders, "http://"+proxy.relay.Addr(), secret, order)
	if err != nil || !p.gave.Scan() || !strings.HasPrefix(p.gave.Text(), want) {
		p.t.Fatalf("%s at %s gives %q, %v; want %q", order, proxy.name, p.gave.Text(), err, want)
	}
}

// view sums up what a customer reads of its account.
func (p *platform) view(proxy *process, secret, query string) (string, error) {
	body, err := fetch(p.t.Context(), "GET", "http://"+proxy.relay.Addr()+"/tallygate/usage"+query, nil, http.Header{"Authorization": {"Bearer " + secret}})
	if err != nil {
		return "", err
	}
	var v struct {
		Account string
		Spend   string `json:"month_spend"`
		Balance string `json:"credit_balance"`
		Limits  []struct{ Label, Used string }
		Usage   []struct{ Model, Cost string }
	}
	err = json.Unmarshal(body, &v)
	var label, used string
	for _, limit := range v.Limits {
		if limit.Label != "" {
			label, used = label+limit.Label, limit.Used
		}
	}
	return fmt.Sprintf("%s spent %s, has %s, and %s used %s: %v", v.Account, v.Spend, v.Balance, label, used, v.Usage), err
}

// sees waits until both proxies give a customer one view.
func (p *platform) sees(secret, want string) {
	p.t.Helper()
	for _, proxy := range p.proxies {
		testkit.Eventually(p.t, func() error {
			if got, err := p.view(proxy, secret, ""); got != want {
				return fmt.Errorf("%s shows %q, %w; want %q", proxy.name, got, err, want)
			}
			return nil
		})
	}
}

// closeMonth lets the month end by starting `up` again, 32 days later.
func (p *platform) closeMonth(account, month string) {
	if output, err := p.try("account", account, "close-month", month); err == nil || !strings.Contains(output, "is not over") {
		p.t.Fatalf("closing the present month gives %v: %s", err, output)
	}
	p.stop(p.api)
	p.api.Env = append(p.api.Env, "TALLYGATE_TEST_TIME_PASSED=768h")
	testkit.Must(p.t, os.Remove(filepath.Join(p.data, "up", "connect.env")))
	p.start(p.api)
	testkit.Eventually(p.t, func() error {
		return p.api.call(p.t.Context(), "POST", "/v1/accounts/"+account+"/commands", map[string]string{"type": "close_month", "month": month}, nil)
	})
}
