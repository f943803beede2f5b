package provider_test

import (
	"fmt"
	"io"
	"log"
	"strings"

	"github.com/tallygate/tallygate/provider"
)

func ExampleParseUsage() {
	usage, err := provider.ParseUsage(provider.OpenAIChat, []byte(
		`{"prompt_tokens": 1000, "prompt_tokens_details": {"cached_tokens": 800}, "completion_tokens": 50}`))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(usage.InputTokens, usage.CacheReadTokens, usage.OutputTokens)
	// Output: 200 800 50
}

func ExampleMeter() {
	reply := strings.NewReader(`data: {"model":"demo","choices":[{"delta":{"content":"Hello"}}]}

data: {"model":"demo","choices":[],"usage":{"prompt_tokens":12,"completion_tokens":2}}

data: [DONE]

`)
	client := io.Discard

	var meter provider.Meter
	if _, err := io.Copy(client, io.TeeReader(reply, &meter)); err != nil {
		log.Print(err) // what was served is still billed
	}
	result := meter.Result(10)
	fmt.Println(result.Model, result.Usage.InputTokens, result.Usage.OutputTokens, result.Estimated)
	// Output: demo 12 2 false
}
