package schema_test

import (
	"encoding/json"
	"reflect"
	"testing"

	"github.com/tallygate/tallygate/schema"
)

// roundTrips checks what each JSON input is written back as; "" means it is refused.
func roundTrips[T any](t *testing.T, cases map[string]string) {
	t.Helper()
	for input, want := range cases {
		var v T
		var got []byte
		err := json.Unmarshal([]byte(input), &v)
		if err == nil {
			got, err = json.Marshal(v)
		}
		if string(got) != want {
			t.Errorf("%s became %s (%v), want %s", input, got, err, want)
		}
	}
}

func TestMoneyJSON(t *testing.T) {
	roundTrips[schema.Money](t, map[string]string{
		`"2.50"`: `"2.5"`, `0.29`: `"0.29"`, `"-0.000000000001"`: `"-0.000000000001"`, `1.3e-10`: `"0.00000000013"`,
		`9007199254740993.01`: `"9007199254740993.01"`,
		`"0.0000000000001"`:   "", `"$5"`: "", `""`: "", `true`: "", `1e40`: "",
	})
}

func TestMoneyIsExact(t *testing.T) {
	tenth, _ := schema.ParseMoney("0.1")
	var sum schema.Money
	for range 10 {
		sum = sum.Add(tenth)
	}
	if sum.String() != "1" || sum.Sub(tenth).String() != "0.9" || sum.Cmp(tenth) != 1 || tenth.Cmp(sum) != -1 || sum.Cmp(sum) != 0 {
		t.Fatalf("ten tenths are %v", sum)
	}
}

func TestUsageJSON(t *testing.T) {
	roundTrips[schema.Usage](t, map[string]string{
		`{}`:                                `{}`,
		`{"requests":0}`:                    `{"requests":0}`,
		`{"requests":null}`:                 `{}`,
		`{"output_tokens":"80","images":0}`: `{"output_tokens":80}`,
		`{"gpu":0.30000000000000004}`:       `{"gpu":0.3}`,
		`{"input_tokens":1.5}`:              "",
		`{"images":"many"}`:                 "",
	})
}

func TestUsageYieldsMetersInOrder(t *testing.T) {
	var u schema.Usage
	want := []string{"requests", "input_tokens", "cache_read_tokens", "cache_write_tokens", "output_tokens", "audio", "images"}
	for i := len(want) - 1; i >= 0; i-- {
		if err := u.Set(want[i], schema.Units(int64(i+1))); err != nil {
			t.Fatal(err)
		}
	}
	var got []string
	for meter, q := range u.All() {
		if got = append(got, meter); q != schema.Units(int64(len(got))) || u.Get(meter) != q {
			t.Errorf("%s is %v", meter, q)
		}
	}
	if !reflect.DeepEqual(got, want) || len(u.Other) != 2 || u.CacheWriteTokens != 4 {
		t.Fatalf("%v from %+v", got, u)
	}
}

func TestEventAndCommandJSONLeaveOutWhatIsUnset(t *testing.T) {
	const command = `{"type":"set_payment_method","present":false}`
	roundTrips[schema.Event](t, map[string]string{`{"account":"acme","key":""}`: `{"account":"acme"}`})
	roundTrips[schema.Command](t, map[string]string{command: command})
}
