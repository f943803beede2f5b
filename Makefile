VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo development)
DATA    ?= .data
LISTEN  ?= 127.0.0.1:7420

# No C compiler is needed, and the binary and the tests share one build cache.
export CGO_ENABLED = 0

.PHONY: build run test race lint lint-python clients integration soak bench dist deploy-check

# The binary, and the ClickHouse engine if it is missing.
build:
	go build -ldflags '-X main.version=$(VERSION)' -o bin/tallygate ./cmd/tallygate
	bin/tallygate engine install

# Everything in one process, with sample traffic.
run: build
	bin/tallygate up --data $(DATA) --listen $(LISTEN) --policy demo --demo

test: build
	go test ./...

# The race detector needs a C compiler.
race: build
	CGO_ENABLED=1 go test -race ./internal/core/... ./enforcer ./aggregator

# The Kubernetes files against their schemas, and the alert rules' test. promtool is in Debian's prometheus.
deploy-check:
	integration/clients/install bin/python kubernetes-validate==1.37.0
	bin/python/bin/kubernetes-validate --strict -k 1.37 $(filter-out %/kustomization.yaml,$(wildcard deploy/kubernetes/*.yaml))
	promtool test rules deploy/prometheus/alerts_test.yaml

# Separate processes on real servers. TALLYGATE_TEST_SERVERS is official, local or process.
SEED   ?= 1
FAULTS ?= 200
SUITE   = go test -C integration -tags integration -count=1 -v

integration:
	$(SUITE) -timeout 30m . -seed $(SEED)

soak:
	$(SUITE) -timeout 0 -run 'TestCluster|TestUpIsKilled' . -seed $(SEED) -faults $(FAULTS)

# Tallygate beside its alternatives, in under twenty minutes. BENCH takes flags, such as -rows check,ingest.
RATELIMIT = v1.4.1-0.20260122083618-3fb702589d36
APT = $(if $(filter 0,$(shell id -u)),,sudo) apt-get

bench:
	which redis-server java mvn >/dev/null || { $(APT) update && $(APT) install -y redis-server default-jre-headless maven; }
	go build -C bench -o ../bin/bench/ ./... tool
	GOBIN=$(CURDIR)/bin/bench go install github.com/envoyproxy/ratelimit/src/service_cmd@$(RATELIMIT)
	bin/bench/tallygate engine install
	bin/bench/bench $(BENCH)

lint:
	for module in . integration bench; do (cd $$module && go vet ./... && golangci-lint run) || exit; done
	cd internal/web/dashboard/typecheck && npm install --silent --no-package-lock --no-audit --no-fund --ignore-scripts && node_modules/.bin/tsc --checkJs --strict -p .

lint-python:
	integration/clients/install bin/python ruff==0.17.8 mypy==2.5.0
	bin/python/bin/ruff check --no-cache --extend-select ANN,B,I integration/clients
	bin/python/bin/ruff format --no-cache --check --line-length 140 integration/clients
	bin/python/bin/mypy --strict --cache-dir bin/python/mypy-cache integration/clients

# The Python and TypeScript clients: linters, type checkers, installs, and tests against `up`.
clients: build
	clients/check

# Archives and their checksums, in dist/. .ci/dist-check tries one, and the SDK, outside the checkout.
dist:
	.ci/dist $(VERSION)
