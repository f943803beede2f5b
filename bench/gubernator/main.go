// Command gubernator runs one Gubernator daemon that is its own only peer.
package main

import (
	"context"
	"flag"
	"log"
	"os/signal"
	"syscall"

	"github.com/gubernator-io/gubernator/v2"
)

func main() {
	addr := flag.String("listen", "127.0.0.1:1051", "address of the gRPC interface")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	daemon, err := gubernator.SpawnDaemon(ctx, gubernator.DaemonConfig{
		GRPCListenAddress: *addr, AdvertiseAddress: *addr, HTTPListenAddress: "127.0.0.1:0", PeerDiscoveryType: "none",
		// The default of 50,000 would evict most of the limits.
		CacheSize: 1_000_000,
	})
	if err != nil {
		log.Fatal(err)
	}
	defer daemon.Close()
	daemon.SetPeers([]gubernator.PeerInfo{{GRPCAddress: *addr}})
	<-ctx.Done()
}
