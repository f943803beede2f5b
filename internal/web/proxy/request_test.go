package proxy

import (
	"fmt"
	"io"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"testing/iotest"
)

func TestReadRequest(t *testing.T) {
	image := strings.Repeat("A", 4000)
	for _, c := range []struct{ path, body, want string }{ // model, user, input, maximum, choices
		{"/v1/chat/completions/", `{"model":"m","user":"u","n":2,"max_tokens":"50","messages":[{"role":"user","content":[
			{"type":"text","text":"12345678"},{"type":"image_url","image_url":{"url":"data:image/png;base64,` + image + `"}}]}]}`, "m u 2 50 2"},
		{"/v1/completions", ` { "model" : "m", "n": -1, "max_tokens": 1e30, "prompt": [1, 2, 3] }`, "m  3 1000000000 1"},
		{"/v1/responses", `{"model":"m","safety_identifier":"u","max_output_tokens":9,"instructions":"1234","input":"1234"}`, "m u 2 9 1"},
		{"/v1/messages", `{"model":"m","metadata":{"user_id":"u"},"max_tokens":7,"system":"12345","messages":[{"content":[{"source":{"data":"` + image + `"}}]}]}`, "m u 2 7 1"},
		{"/v1beta/models/g-1.5:generateContent", `{"model":"x","generationConfig":{"candidateCount":3,"maxOutputTokens":8},"contents":[{"parts":[{"text":"1234"}]}]}`, "g-1.5  1 8 3"},
		{"/openai/deployments/mine/embeddings", `{"model":"x","input":["1234","1234"]}`, "mine  2 0 1"},
		{"/v1/audio/transcriptions", "--b\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\nears\r\n--b--\r\n", "ears  0 0 1"},
	} {
		r := httptest.NewRequest("POST", c.path, strings.NewReader(c.body))
		r.Header.Set("Content-Type", "multipart/form-data; boundary=b")
		q, err := readRequest(httptest.NewRecorder(), r, routeOf(r), &Options{MaxBody: 1 << 20, AskUsage: true})
		if got := fmt.Sprintf("%s %s %d %d %d", q.model, q.user, q.inputTokens, q.maxTokens, q.choices); err != nil || got != c.want || string(q.body) != c.body {
			t.Errorf("%s: got %q, %v; want %q and the same body", c.path, got, err, c.want)
		}
	}
}

func TestAskingForUsageChangesNothingElse(t *testing.T) {
	for body, want := range map[string]string{
		`{"seed":12345678901234567890,"stream":true}`:                     `{"seed":12345678901234567890,"stream":true,"stream_options":{"include_usage":true}}`,
		`{"stream_options":{"include_usage":false,"x":1},"stream":"yes"}`: `{"stream":"yes","stream_options":{"x":1,"include_usage":true}}`,
		`{"stream":1,"stream_options":null}`:                              `{"stream":1,"stream_options":{"include_usage":true}}`,
		`{"stream" : false }`:                                             `{"stream" : false }`,
	} {
		q := request{route: route{kind: generation, takesStreamOptions: true}, body: []byte(body), fields: readObject([]byte(body))}
		if err := q.readFields(true); err != nil || string(q.body) != want {
			t.Errorf("%s became %s, %v", body, q.body, err)
		}
	}
}

func TestUpstreamPathIsNotDoubled(t *testing.T) {
	for base, want := range map[string]string{"": "/v1/models", "/": "/v1/models", "/v1": "/v1/models", "/v1/": "/v1/models", "/openai": "/openai/v1/models"} {
		x := exchange{call: &call{upstream: &upstream{url: &url.URL{Path: base}}}, proxy: &Proxy{}}
		r := httputil.ProxyRequest{In: httptest.NewRequest("GET", "/v1/models", nil), Out: httptest.NewRequest("GET", "/v1/models", nil)}
		if x.rewrite(&r); r.Out.URL.Path != want {
			t.Errorf("under %q: got %s, want %s", base, r.Out.URL.Path, want)
		}
	}
}

func TestOnlyTheUsageChunkIsHidden(t *testing.T) {
	before := ": ping\n\n" +
		`data: {"choices":[],"prompt_filter_results":[],"usage":null}` + "\n\n" +
		`data: {"choices":[{"delta":{"content":"` + strings.Repeat("long", 10_000) + `"}}]}` + "\n\n" +
		`data: {"choices":[{"delta":{"content":"x"}}],"usage":{"prompt_tokens":1}}` + "\n\n"
	stream := before + `data: {"choices": [ ], "usage": {"prompt_tokens": 1}}` + "\r\n\r\n" + "data: [DONE]"
	for _, cut := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, iotest.DataErrReader} {
		if err := iotest.TestReader(hideUsage(cut(strings.NewReader(stream))), []byte(before+"data: [DONE]")); err != nil {
			t.Errorf("%.200v", err)
		}
	}
}
