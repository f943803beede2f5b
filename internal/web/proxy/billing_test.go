package proxy_test

import (
	"bufio"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"

	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
)

func TestBilling(t *testing.T) {
	s := stack.Start(t, policy)
	s.Command("failing", `{"type":"set_plan","plan":"single"}`)
	s.Command("filtered", `{"type":"set_plan","plan":"filtered"}`)
	r := startProxy(t, s, "same filtered nameless anthropic gemini responses failing reader impatient")

	t.Run("replies that share an id and an Idempotency-Key are each billed", func(t *testing.T) {
		r.answer(completion)
		for range 3 {
			expect(t, r.chat(t, "same", `{"model":"chat","user":"u1"}`, "Idempotency-Key", "once"), 200, completion)
		}
		billed(t, s, "same", "3 3000 0 0 600 0.018 0")
		if got := s.SQL(`SELECT DISTINCT user, model, endpoint FROM events WHERE account = 'same'`); got != "u1 chat POST /v1/chat/completions" {
			t.Error(got)
		}
	})

	t.Run("the reply's dated name escapes no limit, and serves only if the request has none", func(t *testing.T) {
		r.answer(completion)
		for _, status := range []int{200, 200, 429} {
			expect(t, r.chat(t, "filtered", `{"model":"chat","max_tokens":1}`), status, "")
		}
		r.answer(`{"model":"chat",` + usage + `}`)
		expect(t, r.chat(t, "nameless", `{}`), 200, "")
		billed(t, s, "nameless", "1 1000 0 0 200 0.006 0")
	})

	t.Run("other APIs", func(t *testing.T) {
		r.serve(func(w http.ResponseWriter, _ *http.Request) {
			events(w, `{"type":"message_start","message":{"model":"chat-20260101","usage":{"input_tokens":100,"cache_read_input_tokens":1000,"cache_creation_input_tokens":200,"output_tokens":1}}}`,
				`{"type":"content_block_delta","delta":{"type":"text_delta","text":"Hi"}}`,
				`{"type":"message_delta","delta":{"stop_reason":"end_turn"},"usage":{"output_tokens":40}}`, `{"type":"message_stop"}`)
		})
		expect(t, r.send(t, "POST", "/v1/messages", streamOf(1), "X-Api-Key", secretPrefix+"anthropic"), 200, "message_stop")
		billed(t, s, "anthropic", "1 100 1000 200 40 0.00195 0")

		r.answer(`[{"candidates":[{"content":{"parts":[{"text":"Hi"}]},"finishReason":"STOP"}],"modelVersion":"case-15-001",
			"usageMetadata":{"promptTokenCount":324,"candidatesTokenCount":1364,"thoughtsTokenCount":495,"totalTokenCount":2183}}]`)
		expect(t, r.send(t, "POST", "/v1beta/models/case-15:streamGenerateContent?key="+secretPrefix+"gemini", `{"model":"chat","contents":[]}`), 200, "STOP")
		billed(t, s, "gemini", "1 324 0 0 1859 0.022956 0")

		r.answer(`{"object":"response","usage":{"input_tokens":1000,"output_tokens":200,"total_tokens":1200}}`)
		key := []string{"Api-Key", secretPrefix + "responses"}
		expect(t, r.send(t, "POST", "/v1/responses", `{"model":"chat","input":"Hello"}`, key...), 200, "")
		expect(t, r.send(t, "GET", "/v1/responses/resp_1", "", key...), 200, "usage")
		r.answer(`{"input_tokens":50}`)
		expect(t, r.send(t, "POST", "/v1/messages/count_tokens", streamOf(50), key...), 200, "")
		billed(t, s, "responses", "3 1000 0 0 200 0.006 0")
	})

	t.Run("an upstream's failure bills no tokens and ends the hold", func(t *testing.T) {
		r.serve(func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "overloaded", 529) })
		expect(t, r.chat(t, "failing", hello), 529, "overloaded")
		r.serve(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
		untilAdmitted(t, r, 502)
		r.serve(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Encoding", "lzma") })
		untilAdmitted(t, r, 502)
		r.serve(func(w http.ResponseWriter, _ *http.Request) { events(w, `{"error":{"message":"overloaded"}}`) })
		untilAdmitted(t, r, 200)
		r.answer(completion)
		untilAdmitted(t, r, 200)
		billed(t, s, "failing", "5 1000 0 0 200 0.006 0")
	})

	t.Run("a client that leaves before the reply pays for its input", func(t *testing.T) {
		ctx, leave := context.WithCancel(t.Context())
		r.serve(func(_ http.ResponseWriter, req *http.Request) {
			_, _ = io.Copy(io.Discard, req.Body)
			leave()
			<-req.Context().Done()
		})
		req, err := http.NewRequestWithContext(ctx, "POST", r.url+"/v1/chat/completions", strings.NewReader(streamOf(100)))
		testkit.Must(t, err)
		req.Header.Set("Api-Key", secretPrefix+"impatient")
		if _, err = http.DefaultClient.Do(req); !errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
		billed(t, s, "impatient", "1 100 0 0 0 0.0003 1")
	})

	t.Run("usage objects posted as events cost the same", func(t *testing.T) {
		for _, c := range []struct{ account, model, api, usage, want string }{
			{"cached", "case-13", "openai-chat", `{"prompt_tokens":262960,"prompt_tokens_details":{"cached_tokens":257955},"completion_tokens":1744}`, "1 5005 257955 0 1744 0.184918125 0"},
			{"reasoning", "case-13", "openai-chat", `{"prompt_tokens":0,"completion_tokens":1970,"completion_tokens_details":{"reasoning_tokens":956}}`, "1 0 0 0 1970 0.0197 0"},
			{"thinking", "case-15", "gemini", `{"promptTokenCount":324,"candidatesTokenCount":1364,"thoughtsTokenCount":495}`, "1 324 0 0 1859 0.022956 0"},
			{"long", "case-16", "anthropic", `{"input_tokens":200001,"cache_creation_input_tokens":5000,"output_tokens":0}`, "1 200001 0 5000 0 0.0375 0"},
		} {
			s.Emit(fmt.Sprintf(`{"account":%q,"model":%q,"provider_usage":{"api":%q,"usage":%s}}`, c.account, c.model, c.api, c.usage))
			billed(t, s, c.account, c.want)
		}
	})
}

// untilAdmitted allows for a hold that ends just after the client has read an error.
func untilAdmitted(t *testing.T, r *rig, status int) {
	t.Helper()
	testkit.Eventually(t, func() error {
		resp := r.chat(t, "failing", hello)
		if resp.StatusCode == http.StatusTooManyRequests {
			return errors.New(read(t, resp))
		}
		expect(t, resp, status, "")
		return nil
	})
}

// readEvent returns once a whole event has come. In these tests the upstream sends
// no more until then, so a proxy that buffered would hang.
func readEvent(t *testing.T, resp *http.Response) io.Reader {
	t.Helper()
	stream := bufio.NewReader(resp.Body)
	for range 2 {
		_, err := stream.ReadString('\n')
		testkit.Must(t, err)
	}
	return stream
}

func TestRepliesWithALengthArePassedOnAsTheyArrive(t *testing.T) {
	r := startProxy(t, stack.Start(t, policy), "a")
	for _, kind := range []string{"audio/mpeg", "application/x-ndjson"} {
		firstRead := make(chan struct{})
		r.serve(func(w http.ResponseWriter, upstream *http.Request) {
			w.Header().Set("Content-Type", kind)
			w.Header().Set("Content-Length", "2")
			fmt.Fprint(w, "1")
			w.(http.Flusher).Flush()
			select {
			case <-firstRead:
				fmt.Fprint(w, "2")
			case <-upstream.Context().Done():
			}
		})
		resp := r.chat(t, "a", `{"model":"demo"}`)
		_, err := resp.Body.Read(make([]byte, 1))
		testkit.Must(t, err)
		close(firstRead)
		if rest := read(t, resp); rest != "2" {
			t.Errorf("%s: the rest is %q", kind, rest)
		}
	}
}

func TestStreams(t *testing.T) {
	s := stack.Start(t, policy)
	r := startProxy(t, s, "guessed reported zero dropped packed")
	forty := strings.Repeat("word", 40)

	t.Run("the client hangs up", func(t *testing.T) {
		for _, c := range []struct{ account, chunk, want string }{
			{"guessed", delta(forty), "1 100 0 0 40 0.0009 1"},
			{"reported", `{"choices":[{"delta":{"content":"x"},"finish_reason":"stop"}],"usage":{"prompt_tokens":100,"completion_tokens":40}}`, "1 100 0 0 40 0.0009 0"},
			{"zero", `{"choices":[{"delta":{"content":"` + forty + `"}}],"usage":{"prompt_tokens":0,"completion_tokens":40}}`, "1 0 0 0 40 0.0006 1"},
		} {
			ended := make(chan struct{})
			r.serve(func(w http.ResponseWriter, req *http.Request) {
				events(w, c.chunk)
				<-req.Context().Done()
				close(ended)
			})
			resp := r.chat(t, c.account, streamOf(100))
			readEvent(t, resp)
			resp.Body.Close()
			<-ended
			billed(t, s, c.account, c.want)
		}
	})

	t.Run("the upstream drops", func(t *testing.T) {
		r.serve(func(w http.ResponseWriter, _ *http.Request) {
			events(w, delta(forty))
			panic(http.ErrAbortHandler)
		})
		if _, err := io.ReadAll(r.chat(t, "dropped", streamOf(100)).Body); err == nil {
			t.Error("the client took a broken stream for a whole one")
		}
		billed(t, s, "dropped", "1 100 0 0 40 0.0009 1")
	})

	t.Run("compressed streams are metered and not held back", func(t *testing.T) {
		type compressor interface {
			io.WriteCloser
			Flush() error
		}
		for _, c := range []struct {
			encoding string
			open     func(io.Writer) compressor
		}{
			{"gzip", func(w io.Writer) compressor { return gzip.NewWriter(w) }},
			{"deflate", func(w io.Writer) compressor { return zlib.NewWriter(w) }},
			{"deflate", func(w io.Writer) compressor { z, _ := flate.NewWriter(w, 5); return z }},
			{"br", func(w io.Writer) compressor { return brotli.NewWriter(w) }},
			{"zstd", func(w io.Writer) compressor { z, _ := zstd.NewWriter(w); return z }},
		} {
			t.Log(c.encoding)
			seen := make(chan struct{})
			r.serve(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Encoding", c.encoding)
				events(w)
				z := c.open(w)
				fmt.Fprintf(z, "data: %s\n\n", delta("Hi"))
				_ = z.Flush()
				events(w)
				<-seen
				fmt.Fprintf(z, "data: %s\n\ndata: [DONE]\n\n", usageChunk)
				z.Close()
			})
			stream := readEvent(t, r.chat(t, "packed", streamOf(1)))
			close(seen)
			if rest, err := io.ReadAll(stream); err != nil || string(rest) != "data: [DONE]\n\n" {
				t.Errorf("%s: the rest is %q, %v", c.encoding, rest, err)
			}
		}
		billed(t, s, "packed", "5 5000 0 0 1000 0.03 0")
	})

	t.Run("a shutdown lets a stream finish", func(t *testing.T) {
		r := startProxy(t, s, "patient")
		closing := make(chan struct{})
		r.serve(func(w http.ResponseWriter, _ *http.Request) {
			events(w, delta("Hi"))
			<-closing
			events(w, usageChunk, "[DONE]")
		})
		stream := readEvent(t, r.chat(t, "patient", streamOf(1)))
		go r.stop()
		testkit.Eventually(t, func() error {
			if resp, err := http.Get(r.url + "/healthz"); err == nil {
				return errors.New("still listening: " + read(t, resp))
			}
			return nil
		})
		close(closing)
		if rest, err := io.ReadAll(stream); err != nil || !strings.Contains(string(rest), "[DONE]") {
			t.Errorf("the rest is %q, %v", rest, err)
		}
		billed(t, s, "patient", "1 1000 0 0 200 0.006 0")
	})

	t.Run("a shutdown bills a stream that outlasts the grace", func(t *testing.T) {
		r := startProxy(t, s, "endless", "--grace", "10ms")
		r.serve(func(w http.ResponseWriter, req *http.Request) {
			events(w, delta(forty))
			<-req.Context().Done()
		})
		readEvent(t, r.chat(t, "endless", streamOf(100)))
		r.stop()
		billed(t, s, "endless", "1 100 0 0 40 0.0009 1")
	})
}
