package dashboard

import (
	"fmt"
	"html/template"
	"math/big"
	"net/url"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

var formats = template.FuncMap{
	"figure":     dollars,
	"number":     number,
	"exactly":    exactly,
	"money":      func(m schema.Money) string { return dollars(fixed.Dec(m)) },
	"count":      func(n int64) string { return number(fixed.Int(n)) },
	"dollars":    func(text string) string { return dollars(decimal(text)) },
	"lasting":    lasting,
	"counted":    counted,
	"ago":        ago,
	"moment":     moment,
	"accountURL": accountURL,
	// An id that follows a row lets the focus stay on it when the order changes.
	"digest": wire.Digest,
}

func accountURL(id string) string { return "/account?id=" + url.QueryEscape(id) }

// rounded writes d, divided by unit, to so many places and with thousands apart.
func rounded(d fixed.Dec, unit int64, places int) string {
	text := new(big.Rat).SetFrac(d.Big(), fixed.Int(unit).Big()).FloatString(places)
	whole, _, _ := strings.Cut(text, ".")
	for i := len(whole) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

var cent = fixed.MustParse("0.01")

// dollars rounds to cents, but shows two digits of a smaller amount, so that no cost looks free.
func dollars(d fixed.Dec) string {
	if d.Negative() {
		return "−" + dollars(d.Neg())
	}
	if d.IsZero() || !d.Less(cent) {
		return "$" + rounded(d, 1, 2)
	}
	fraction := strings.TrimPrefix(d.String(), "0.")
	zeros := len(fraction) - len(strings.TrimLeft(fraction, "0"))
	return "$" + strings.TrimRight(rounded(d, 1, zeros+2), "0")
}

// exactAmount is dollars with nothing rounded away. Rest has the digits past the cents.
type exactAmount struct{ Cents, Rest string }

func (a exactAmount) String() string { return a.Cents + a.Rest }

// exactly pads to at least so many places, so that a column lines up.
func exactly(d fixed.Dec, places int) exactAmount {
	sign := "$"
	if d.Negative() {
		sign, d = "−$", d.Neg()
	}
	places = max(places, placesOf(d), 2)
	text := sign + rounded(d, 1, places)
	cut := len(text) - (places - 2)
	return exactAmount{text[:cut], text[cut:]}
}

func placesOf(d fixed.Dec) int {
	_, fraction, _ := strings.Cut(d.String(), ".")
	return len(fraction)
}

// number is exact below a million, to two places, and abbreviated from there.
func number(d fixed.Dec) string {
	if d.Negative() {
		return "−" + number(d.Neg())
	}
	unit, suffix := int64(1), ""
	for i, size := range []int64{1e6, 1e9, 1e12} {
		if !d.Less(fixed.Int(size)) {
			unit, suffix = size, "MBT"[i:i+1]
		}
	}
	return strings.TrimSuffix(strings.TrimRight(rounded(d, unit, 2), "0"), ".") + suffix
}

func counted(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return number(fixed.Int(n)) + " " + noun
}

const costMeter = "cost"

// amount writes a quantity in its meter's unit.
func amount(d fixed.Dec, meter string) string {
	if meter == costMeter {
		return dollars(d)
	}
	return number(d)
}

// percent rounds down, so that 100 means all of it. Nothing is all of a maximum of zero.
func percent(part, whole fixed.Dec) int64 {
	if !whole.Positive() {
		return 100
	}
	n, _ := part.AtLeastZero().Scaled(fixed.Int(100), whole).Split()
	return n
}

func moment(t time.Time) string {
	if t.Year() != time.Now().Year() {
		return t.UTC().Format("2 Jan 2006 15:04 UTC")
	}
	return t.UTC().Format("2 Jan 15:04 UTC")
}

func lasting(d time.Duration) string {
	switch {
	case d < time.Minute:
		return fmt.Sprintf("%d s", max(d, 0)/time.Second)
	case d < time.Hour:
		return fmt.Sprintf("%d min", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%d h", d/time.Hour)
	}
	return fmt.Sprintf("%d days", d/(24*time.Hour))
}

func ago(t time.Time) string { return lasting(time.Since(t)) + " ago" }
