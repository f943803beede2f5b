VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo development)
DATA    ?= .data
LISTEN  ?= 127.0.0.1:7420
BUILD    = CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)'

.PHONY: build run test lint integration soak bench dist

# The binary, and the ClickHouse engine if it is missing.
build:
	$(BUILD) -o bin/tallygate ./cmd/tallygate
	bin/tallygate engine install

# Everything in one process, with sample traffic.
run: build
	bin/tallygate up --data $(DATA) --listen $(LISTEN) --policy demo --demo

test: build
	go test ./...

lint:
	for module in . integration bench; do (cd $$module && go vet ./... && golangci-lint run) || exit; done
