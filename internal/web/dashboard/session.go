package dashboard

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/web/api"
)

// A pass is "expiry.nonce.signature", signed with an API token for one purpose. Any
// instance that has the token can check it, and it ends when the token is replaced.
type purpose string

const (
	forLink    purpose = "link"
	forSession purpose = "session"
	forForms   purpose = "forms"

	// LinkLife is how long a Link works.
	LinkLife    = 10 * time.Minute
	sessionLife = 12 * time.Hour
	cookieName  = "tallygate_session"
)

func sign(token string, p purpose, text string) string {
	mac := hmac.New(sha256.New, []byte(token))
	fmt.Fprintf(mac, "tallygate dashboard %s %s", p, text)
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

func newPass(token string, p purpose, expires time.Time) string {
	claim := fmt.Sprintf("%d.%s", expires.Unix(), rand.Text()[:10])
	return claim + "." + sign(token, p, claim)
}

// signer returns the token that signed a pass which is still good.
func (d *dashboard) signer(pass string, p purpose) (token string, ok bool) {
	parts := strings.Split(pass, ".")
	expires, err := strconv.ParseInt(parts[0], 10, 64)
	if len(parts) != 3 || err != nil || expires <= time.Now().Unix() {
		return "", false
	}
	for _, token := range slices.Concat(d.api.Tokens.Token, d.api.Tokens.ReadToken) {
		if token != "" && hmac.Equal([]byte(parts[2]), []byte(sign(token, p, parts[0]+"."+parts[1]))) {
			return token, true
		}
	}
	return "", false
}

// Link returns an address that signs a browser in with a token's rights, until
// LinkLife after now. It does not reveal the token.
func Link(baseURL, token string, now time.Time) string {
	return strings.TrimRight(baseURL, "/") + "/login?code=" + newPass(token, forLink, now.Add(LinkLife))
}

type session struct {
	Admin bool
	// CSRF goes in every form.
	CSRF string
}

func (d *dashboard) session(r *http.Request) (session, bool) {
	for _, cookie := range r.CookiesNamed(cookieName) {
		if token, ok := d.signer(cookie.Value, forSession); ok {
			return session{d.api.Tokens.RightsOf(token)&api.Admin != 0, sign(token, forForms, cookie.Value)}, true
		}
	}
	return session{}, false
}

func (d *dashboard) signedIn(next func(http.ResponseWriter, *http.Request, session)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		s, ok := d.session(r)
		switch {
		case !ok && r.URL.RequestURI() == "/" || !ok && r.URL.Path == "/logout":
			http.Redirect(w, r, "/login", http.StatusSeeOther)
		case !ok:
			http.Redirect(w, r, "/login?next="+url.QueryEscape(r.URL.RequestURI()), http.StatusSeeOther)
		case r.Method == http.MethodPost && !hmac.Equal([]byte(r.PostFormValue("csrf")), []byte(s.CSRF)):
			d.problem(w, s, http.StatusForbidden, "That form is from another session, so nothing was done. Load the page again.")
		default:
			next(w, r, s)
		}
	}
}

func setCookie(w http.ResponseWriter, r *http.Request, value string, life time.Duration) {
	http.SetCookie(w, &http.Cookie{
		Name: cookieName, Value: value, Path: "/", MaxAge: int(life.Seconds()), HttpOnly: true,
		// Lax, so that a link in an alert opens signed in. No GET changes an account.
		SameSite: http.SameSiteLaxMode,
		Secure:   r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https",
	})
}

type loginPage struct {
	frame
	Next, Problem string
}

func (d *dashboard) askForToken(w http.ResponseWriter, r *http.Request, code int, problem string) {
	render(d, w, code, "login", loginPage{frame{Title: "Sign in"}, r.FormValue("next"), problem})
}

func (d *dashboard) loginPage(w http.ResponseWriter, r *http.Request) {
	code := r.URL.Query().Get("code")
	if token, ok := d.signer(code, forLink); ok {
		admit(w, r, token)
	} else if _, ok := d.session(r); ok {
		http.Redirect(w, r, destination(r), http.StatusSeeOther)
	} else if code != "" {
		d.askForToken(w, r, http.StatusUnauthorized, "That link has expired, or is for another server.")
	} else {
		d.askForToken(w, r, http.StatusOK, "")
	}
}

func (d *dashboard) login(w http.ResponseWriter, r *http.Request) {
	token := strings.TrimSpace(r.PostFormValue("token"))
	switch rights := d.api.Tokens.RightsOf(token); {
	case rights == 0:
		d.askForToken(w, r, http.StatusUnauthorized, "That is not a token of this server.")
	case rights&api.Read == 0:
		d.askForToken(w, r, http.StatusForbidden, "That token may only emit. Use the admin token or a read token.")
	default:
		admit(w, r, token)
	}
}

func admit(w http.ResponseWriter, r *http.Request, token string) {
	setCookie(w, r, newPass(token, forSession, time.Now().Add(sessionLife)), sessionLife)
	http.Redirect(w, r, destination(r), http.StatusSeeOther)
}

// destination is the page that was asked for before signing in, if it is one of ours.
func destination(r *http.Request) string {
	next, err := url.Parse(r.FormValue("next"))
	if err != nil || !slices.Contains([]string{"/", "/account", "/accounts", "/spend", "/events"}, next.Path) {
		return "/"
	}
	return (&url.URL{Path: next.Path, RawQuery: next.Query().Encode()}).String()
}

func (d *dashboard) logout(w http.ResponseWriter, r *http.Request, _ session) {
	setCookie(w, r, "", -time.Second)
	http.Redirect(w, r, "/login", http.StatusSeeOther)
}
