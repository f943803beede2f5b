package servers

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/client"
	"github.com/testcontainers/testcontainers-go"
	tclog "github.com/testcontainers/testcontainers-go/log"

	"github.com/tallygate/tallygate/integration/servers/child"
)

// docker connects to the engine, which must be on this machine: the servers
// publish fixed ports on its loopback interface.
var docker = sync.OnceValues(func() (cli *testcontainers.DockerClient, err error) {
	if host := os.Getenv("DOCKER_HOST"); host != "" && !strings.HasPrefix(host, "unix://") {
		return nil, fmt.Errorf("DOCKER_HOST is %s, but the suite needs an engine on this machine, behind a Unix socket", host)
	}
	// Without the override, testcontainers may take this machine's gateway for
	// the Docker host. Its reaper is an image, which would have to be pulled.
	if err := errors.Join(os.Setenv("TESTCONTAINERS_HOST_OVERRIDE", "127.0.0.1"), os.Setenv("TESTCONTAINERS_RYUK_DISABLED", "true")); err != nil {
		return nil, err
	}
	tclog.SetDefault(log.New(io.Discard, "", 0)) // three lines at each start would bury the tests' own
	defer func() {
		if cause := recover(); cause != nil { // how testcontainers reports that there is no engine
			err = fmt.Errorf("%v", cause)
		}
		if err != nil {
			err = fmt.Errorf("no Docker engine (run .ci/docker, or set TALLYGATE_TEST_SERVERS=process): %w", err)
		}
	}()
	if cli, err = testcontainers.NewDockerClientWithOpts(context.Background()); err == nil {
		_, err = cli.Ping(context.Background(), client.PingOptions{})
	}
	return cli, err
})

// box is a server in a container. Its data is in the container's own layer.
type box struct {
	server  *Server
	port    network.Port // inside the container
	request testcontainers.ContainerRequest
	files   map[string]string // content by path
	current testcontainers.Container
}

// inContainer makes the server run as request says, with port published at the
// server's address.
func (s *Server) inContainer(port int, request testcontainers.ContainerRequest, files map[string]string) {
	b := &box{server: s, port: network.MustParsePort(strconv.Itoa(port) + "/tcp"), request: request, files: files}
	b.request.ExposedPorts = []string{b.port.String()}
	b.request.Labels = map[string]string{"tallygate.test": s.name}
	b.request.HostConfigModifier = func(host *container.HostConfig) {
		host.PortBindings = network.PortMap{b.port: {{HostIP: netip.MustParseAddr("127.0.0.1"), HostPort: strconv.Itoa(s.port)}}}
	}
	s.run = b
}

func (b *box) Start(ctx context.Context) error {
	if b.current == nil {
		if err := b.create(ctx); err != nil {
			return err
		}
	}
	if err := b.current.Start(ctx); err != nil {
		return err
	}
	// The request has no wait strategy, so nothing has dialled the port yet.
	endpoint, err := b.current.PortEndpoint(ctx, b.port.String(), "")
	if err == nil && endpoint != b.server.Addr() {
		return fmt.Errorf("published at %s, not at the loopback address %s", endpoint, b.server.Addr())
	}
	if err == nil {
		err = child.Await(ctx, b.server.ready, func() bool { return b.running(ctx) })
	}
	if err != nil {
		return fmt.Errorf("%w\n%s", err, b.log(ctx))
	}
	return nil
}

func (b *box) create(ctx context.Context) error {
	created, err := testcontainers.GenericContainer(ctx, testcontainers.GenericContainerRequest{ContainerRequest: b.request})
	if err != nil {
		return errors.Join(err, testcontainers.TerminateContainer(created))
	}
	b.current = created
	for path, content := range b.files {
		if err := created.CopyToContainer(ctx, []byte(content), path, 0o644); err != nil {
			return err
		}
	}
	return nil
}

func (b *box) Stop(ctx context.Context) error {
	if !b.running(ctx) {
		return ctx.Err()
	}
	return b.current.Stop(ctx, new(30*time.Second))
}

func (b *box) Kill(ctx context.Context) error {
	cli, err := docker()
	if err != nil || !b.running(ctx) {
		return errors.Join(err, ctx.Err())
	}
	// For SIGKILL, the engine answers once the container is down.
	_, err = cli.ContainerKill(ctx, b.current.GetContainerID(), client.ContainerKillOptions{Signal: "SIGKILL"})
	return err
}

func (b *box) remove(ctx context.Context) error {
	if b.current == nil {
		return nil
	}
	defer func() { b.current = nil }()
	return b.current.Terminate(ctx, testcontainers.StopTimeout(0))
}

func (b *box) running(ctx context.Context) bool {
	if b.current == nil {
		return false
	}
	state, err := b.current.State(ctx)
	return err == nil && state.Running
}

func (b *box) log(ctx context.Context) []byte {
	r, err := b.current.Logs(ctx)
	if err != nil {
		return nil
	}
	defer r.Close()
	log, _ := io.ReadAll(r) // a part is better than none
	return child.Tail(log)
}
