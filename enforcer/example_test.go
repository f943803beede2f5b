package enforcer_test

import (
	"context"
	"fmt"
	"log"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/producer"
	"github.com/tallygate/tallygate/schema"
)

// One call: check with an estimate, do the work, and settle at the real usage.
func Example() {
	ctx := context.Background()
	gate, err := enforcer.New(enforcer.Config{
		NATS:     "nats://node:password@127.0.0.1:7422",
		Producer: producer.Config{Brokers: []string{"127.0.0.1:7421"}, SpoolDir: "spool"},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer gate.Close(ctx)
	if err := gate.WaitReady(ctx); err != nil {
		log.Fatal(err)
	}

	verdict, err := gate.Check(ctx, schema.Check{
		Account: "acme", Key: "production", Model: "demo",
		Estimate: schema.Usage{InputTokens: 900, OutputTokens: 500},
	})
	if err != nil || !verdict.Allowed {
		fmt.Println("refused:", verdict.Status, verdict.Reason, err)
		return
	}
	// The admission of a check with an estimate carries its account, key and model.
	used := schema.Usage{InputTokens: 900, OutputTokens: 212}
	if err := gate.Emit(schema.Event{Admission: verdict.Admission, Usage: used}); err != nil {
		log.Print(err)
	}
}

func ExampleFingerprint() {
	fmt.Println(enforcer.Fingerprint("abc"))
	// Output: key_ba7816bf8f01cfea414140de5dae2223
}
