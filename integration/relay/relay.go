// Package relay is a TCP proxy between two loopback ports that breaks
// connections on request.
package relay

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
)

// Rules say what to break. The zero value breaks nothing.
type Rules struct {
	// Cut is the chance that a piece of a reply is passed on only in part, and its
	// connection then reset. The server has acted, and the client cannot know.
	Cut float64
	// Drop resets a connection in place of passing on a piece of a request that holds it.
	Drop string
	// Sever resets a connection at its next traffic, either way.
	Sever bool
}

// Relay is safe for concurrent use.
type Relay struct {
	listener net.Listener
	stop     context.CancelFunc
	running  sync.WaitGroup

	port   atomic.Int64
	rules  atomic.Pointer[Rules]
	broken atomic.Int64
}

// Start relays to a loopback port from one that the system picks.
func Start(port int) (*Relay, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	r := &Relay{listener: listener, stop: stop}
	r.Point(port)
	r.Set(Rules{})
	r.running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			r.running.Go(func() { r.serve(ctx, client.(*net.TCPConn)) })
		}
	})
	return r, nil
}

// Addr returns the host:port for clients.
func (r *Relay) Addr() string { return r.listener.Addr().String() }

// Point sends new connections to another loopback port.
func (r *Relay) Point(port int) { r.port.Store(int64(port)) }

// Set changes the rules, for open connections too.
func (r *Relay) Set(rules Rules) { r.rules.Store(&rules) }

// Broken counts the connections that the rules have ended.
func (r *Relay) Broken() int { return int(r.broken.Load()) }

// Close ends every connection.
func (r *Relay) Close() {
	r.listener.Close()
	r.stop()
	r.running.Wait()
}

func (r *Relay) serve(ctx context.Context, client *net.TCPConn) {
	defer client.Close()
	var dialer net.Dialer
	server, err := dialer.DialContext(ctx, "tcp", "127.0.0.1:"+strconv.FormatInt(r.port.Load(), 10))
	if err != nil {
		return
	}
	hangUp := func() {
		client.Close()
		server.Close()
	}
	defer context.AfterFunc(ctx, hangUp)()
	carry := func(from, to net.Conn) {
		defer hangUp()
		if r.copy(from, to, from == server) {
			r.broken.Add(1)
			_ = client.SetLinger(0) // a reset; a plain close will do too
		}
	}
	r.running.Go(func() { carry(client, server) })
	carry(server, client)
}

// copy reports whether it was a rule that ended it.
func (r *Relay) copy(from, to net.Conn, replies bool) bool {
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return false
		}
		switch rules := r.rules.Load(); {
		case rules.Sever, !replies && rules.Drop != "" && bytes.Contains(buffer[:n], []byte(rules.Drop)):
			return true
		case replies && rand.Float64() < rules.Cut:
			_, _ = to.Write(buffer[:rand.N(n)])
			return true
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			return false
		}
	}
}
