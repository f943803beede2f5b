package schema_test

import (
	"encoding/json"
	"fmt"

	"github.com/tallygate/tallygate/schema"
)

func ExampleEvent() {
	seconds, _ := schema.ParseQuantity("1.5")
	event := schema.Event{
		Account: "acme", Model: "demo",
		Usage: schema.Usage{InputTokens: 1200, Other: map[string]schema.Quantity{"gpu_seconds": seconds}},
	}
	body, _ := json.Marshal(event)
	fmt.Println(string(body))
	// Output: {"account":"acme","model":"demo","usage":{"gpu_seconds":1.5,"input_tokens":1200}}
}

func ExampleMoney() {
	dime, _ := schema.ParseMoney("0.10")
	more, _ := schema.ParseMoney("0.70")
	fmt.Println(dime.Add(more))
	// Output: 0.8
}
