openapi: 3.0.3
info:
  title: Tallygate
  version: "1"
  description: |
    Exact usage and spend accounting. `up` and `api` serve every route; `node` serves all but those
    tagged `books`. Each description names the right that the token needs: emit, read or admin.
    Money is a decimal string of dollars. Later releases may add fields to answers.
security: [{token: []}]

paths:
  /healthz:
    get:
      operationId: health
      summary: Whether the process runs
      security: []
      responses:
        "200": {$ref: "#/components/responses/Status"}
  /readyz:
    get:
      operationId: ready
      summary: Whether the cache has loaded
      security: []
      responses:
        "200": {$ref: "#/components/responses/Status"}
        "503": {$ref: "#/components/responses/Error"}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics
      security: []
      responses:
        "200":
          description: The metrics.
          content: {text/plain: {schema: {type: string}}}
  /openapi.yaml:
    get:
      operationId: openAPI
      summary: This document
      security: []
      responses:
        "200":
          description: The document.
          content: {application/yaml: {schema: {type: object}}}

  /v1/events:
    post:
      operationId: emit
      summary: Report usage
      description: "Right: emit. At most 10,000 events and 16 MiB, once any gzip is unpacked. A batch with a bad event is refused whole."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              oneOf:
                - {$ref: "#/components/schemas/Event"}
                - {type: array, maxItems: 10000, items: {$ref: "#/components/schemas/Event"}}
          application/x-ndjson:
            schema: {type: string, description: One event on each line.}
      responses:
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/events:
    post:
      operationId: emitCloudEvents
      summary: Report usage as CloudEvents
      description: "Right: emit. In binary mode the attributes are in `ce-` headers, and the body is the data."
      requestBody:
        content:
          application/cloudevents+json:
            schema: {$ref: "#/components/schemas/CloudEvent"}
          application/cloudevents-batch+json:
            schema: {type: array, maxItems: 10000, items: {$ref: "#/components/schemas/CloudEvent"}}
          application/json:
            schema: {description: "An event, a batch, or in binary mode the data."}
      responses:
        "204": {description: The events are durable.}
        default:
          description: None of the events was taken, or with 503 some may have been. Sending them again is safe.
          content:
            application/problem+json:
              schema:
                type: object
                required: [type, title, status, detail]
                properties: {type: {type: string}, title: {type: string}, status: {type: integer}, detail: {type: string}}
  /v1/check:
    post:
      operationId: check
      summary: Decide whether a call may go ahead
      description: "Right: emit. An allowed check counts its request."
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Check"}}}
      responses:
        "200":
          description: The verdict, allowed or not.
          content: {application/json: {schema: {$ref: "#/components/schemas/Verdict"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/holds/renew:
    post:
      operationId: renewHold
      summary: Make a hold last longer
      description: "Right: emit."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [admission]
              properties: {admission: {type: string}, hold_ms: {$ref: "#/components/schemas/HoldMS"}}
      responses:
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Error"}
  /v1/holds/cancel:
    post:
      operationId: cancelHold
      summary: End the hold of a call that used nothing
      description: "Right: emit."
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [admission], properties: {admission: {type: string}}}
      responses:
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Error"}
  /v1/suspensions:
    get:
      operationId: watchSuspensions
      summary: Stream each account that is suspended, banned or resumed
      description: "Right: emit or read."
      responses:
        "200":
          description: Server-sent events, each with an Account as its data.
          content: {text/event-stream: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/accounts:
    get:
      operationId: listAccounts
      tags: [books]
      summary: Accounts, in order of their names
      description: "Right: read."
      parameters:
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
        - {$ref: "#/components/parameters/cursor"}
        - {$ref: "#/components/parameters/fresh"}
      responses:
        "200":
          description: A page of accounts.
          content:
            application/json:
              schema:
                type: object
                required: [accounts]
                properties:
                  accounts: {type: array, items: {$ref: "#/components/schemas/Account"}}
                  next: {type: string}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/{id}:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: getAccount
      summary: An account's standing
      description: "Right: read. An account that was never seen is on the default plan."
      responses:
        "200": {$ref: "#/components/responses/Account"}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/{id}/commands:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: sendCommand
      summary: Change an account
      description: "Right: admin. Answers once the command is applied, or with 422 if it does not fit the account."
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Command"}}}
      responses:
        "200": {$ref: "#/components/responses/Account"}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/{id}/quotas:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: listQuotas
      summary: An account's held quotas
      description: "Right: emit or read."
      responses:
        "200": {$ref: "#/components/responses/Quotas"}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/{id}/quotas/{quota}/{resource}:
    parameters:
      - {$ref: "#/components/parameters/id"}
      - {name: quota, in: path, required: true, schema: {type: string}}
      - {name: resource, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}}
    put:
      operationId: acquireQuota
      summary: Hold some of a quota for a resource
      description: "Right: emit. Answers 422 if there is no room."
      requestBody:
        content:
          application/json:
            schema: {type: object, properties: {count: {type: integer, format: int64, default: 1}}}
      responses:
        "200": {$ref: "#/components/responses/Quotas"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: releaseQuota
      summary: Give back what a resource holds
      description: "Right: emit."
      responses:
        "200": {$ref: "#/components/responses/Quotas"}
        default: {$ref: "#/components/responses/Error"}

  /v1/accounts/{id}/labels:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: listLabelLimits
      tags: [books]
      summary: The use of an account's limits on labels, for each value that has a count
      description: "Right: read."
      responses:
        "200":
          description: The limits, in order of their labels.
          content:
            application/json:
              schema: {type: object, required: [limits], properties: {limits: {type: array, items: {$ref: "#/components/schemas/LimitUse"}}}}
        default: {$ref: "#/components/responses/Error"}

  /v1/accounts/{id}/keys:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: listKeys
      tags: [books]
      summary: The keys that were issued to an account, with no secret
      description: "Right: read."
      responses:
        "200":
          description: The keys, in order of their names.
          content:
            application/json:
              schema: {type: object, required: [keys], properties: {keys: {type: array, items: {$ref: "#/components/schemas/Key"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: issueKey
      summary: Issue an API key
      description: "Right: admin. Answers 422 if the account has an active key of that name."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [name]
              properties:
                name: {$ref: "#/components/schemas/Name"}
                labels: {$ref: "#/components/schemas/KeyLabels"}
                until: {$ref: "#/components/schemas/Time"}
                for_ms: {type: integer, format: int64, description: "In place of until: a length of time from now."}
      responses:
        "200": {$ref: "#/components/responses/NewKey"}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/{id}/keys/{name}:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/keyName"}]
    delete:
      operationId: revokeKey
      summary: End a key at once
      description: "Right: admin."
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/{id}/keys/{name}/rotate:
    parameters: [{$ref: "#/components/parameters/id"}, {$ref: "#/components/parameters/keyName"}]
    post:
      operationId: rotateKey
      summary: Give a key a new secret
      description: "Right: admin. Labels, if there are any, replace the key's."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                grace_ms: {type: integer, format: int64, minimum: 0, default: 0, description: How long the former secret goes on working.}
                labels: {$ref: "#/components/schemas/KeyLabels"}
      responses:
        "200": {$ref: "#/components/responses/NewKey"}
        default: {$ref: "#/components/responses/Error"}
  /v1/keys/identify:
    post:
      operationId: identifyKey
      summary: Say whose key a secret is
      description: "Right: emit. The secret is neither stored nor logged."
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [key], properties: {key: {type: string}}}}}
      responses:
        "200":
          description: The account and the key's name, or why the secret does not work.
          content:
            application/json:
              schema:
                type: object
                required: [known]
                properties: {known: {type: boolean}, account: {type: string}, name: {type: string}, error: {type: string}}
        default: {$ref: "#/components/responses/Error"}

  /v1/forward-auth/key:
    get:
      operationId: forwardAuthByKey
      summary: Check a gateway's call by the client's API key
      description: "Right: emit. The key comes in the client's own headers or URI. It is one that Tallygate issued, or one in the file of `--keys`. POST, PUT, PATCH, DELETE and OPTIONS are taken as GET."
      security: [{gateway: []}]
      parameters:
        - {$ref: "#/components/parameters/forwardedURI"}
        - {$ref: "#/components/parameters/forwardedMethod"}
        - {$ref: "#/components/parameters/forwardedFor"}
        - {$ref: "#/components/parameters/gateway"}
      responses:
        "200": {$ref: "#/components/responses/Admitted"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/forward-auth/account:
    get:
      operationId: forwardAuthByAccount
      summary: Check a call whose account the gateway knows
      description: "Right: emit. With no account, the caller is limited by its address. POST, PUT, PATCH, DELETE and OPTIONS are taken as GET."
      security: [{gateway: []}]
      parameters:
        - {$ref: "#/components/parameters/forwardedURI"}
        - {$ref: "#/components/parameters/forwardedMethod"}
        - {$ref: "#/components/parameters/forwardedFor"}
        - {$ref: "#/components/parameters/gateway"}
        - {name: X-Tallygate-Account, in: header, schema: {$ref: "#/components/schemas/Name"}}
        - {name: X-Tallygate-Key, in: header, schema: {$ref: "#/components/schemas/Name"}}
      responses:
        "200": {$ref: "#/components/responses/Admitted"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/forward-auth/refusal:
    get:
      operationId: unwrapRefusal
      summary: Turn a refusal that was wrapped for nginx into the client's answer
      description: "Right: emit."
      security: [{gateway: []}]
      parameters:
        - {name: X-Tallygate-Refusal, in: header, required: true, schema: {type: string}}
      responses:
        default: {$ref: "#/components/responses/Refusal"}

  /v1/usage:
    get:
      operationId: getUsage
      tags: [books]
      summary: Usage and spend
      description: |
        Right: read. `label.NAME=VALUE` filters by a label. An unknown parameter is an error.
        Answers 410 if the report needs rows that retention has removed.
      parameters:
        - {name: account, in: query, schema: {$ref: "#/components/schemas/Names"}}
        - {name: key, in: query, schema: {$ref: "#/components/schemas/Names"}}
        - {name: user, in: query, schema: {$ref: "#/components/schemas/Names"}}
        - {name: model, in: query, schema: {$ref: "#/components/schemas/Names"}}
        - {name: endpoint, in: query, schema: {$ref: "#/components/schemas/Names"}}
        - {$ref: "#/components/parameters/from"}
        - {$ref: "#/components/parameters/to"}
        - {name: window, in: query, description: "Without it, totals over the range.", schema: {type: string, enum: [minute, hour, day, month]}}
        - {name: timezone, in: query, description: An IANA name., schema: {type: string, default: UTC}}
        - {name: group_by, in: query, explode: false, description: "Any of account, key, user, model, endpoint and label.NAME.", schema: {type: array, items: {type: string}}}
        - {name: order, in: query, schema: {type: string, enum: [time, cost], default: time}}
        - {name: denials, in: query, description: Keep rows that have only denied checks., schema: {type: boolean, default: false}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 200000}}
        - {$ref: "#/components/parameters/cursor"}
        - {$ref: "#/components/parameters/format"}
        - {$ref: "#/components/parameters/fresh"}
      responses:
        "200":
          description: A page of rows. Empty windows are left out.
          headers:
            Tallygate-Next: {description: "In CSV, the cursor of the next page.", schema: {type: string}}
          content:
            application/json:
              schema:
                type: object
                required: [rows]
                properties:
                  rows: {type: array, items: {$ref: "#/components/schemas/UsageRow"}}
                  next: {type: string}
            text/csv: {schema: {type: string}}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts/{id}/statement:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: getStatement
      tags: [books]
      summary: What an account owes for a month, before credits
      description: "Right: read."
      parameters:
        - {name: month, in: query, schema: {type: string, example: 2026-01}}
        - {name: timezone, in: query, description: An IANA name., schema: {type: string, default: UTC}}
        - {$ref: "#/components/parameters/format"}
        - {$ref: "#/components/parameters/fresh"}
      responses:
        "200":
          description: The statement.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Statement"}}
            text/csv: {schema: {type: string}}
        default: {$ref: "#/components/responses/Error"}
  /v1/decisions:
    get:
      operationId: listDecisions
      tags: [books]
      summary: Changes of state, newest first
      description: "Right: read."
      parameters:
        - {name: account, in: query, schema: {$ref: "#/components/schemas/Name"}}
        - {name: type, in: query, schema: {$ref: "#/components/schemas/Names"}}
        - {$ref: "#/components/parameters/from"}
        - {$ref: "#/components/parameters/to"}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000, default: 100}}
        - {$ref: "#/components/parameters/cursor"}
        - {$ref: "#/components/parameters/fresh"}
      responses:
        "200":
          description: A page of decisions.
          content:
            application/json:
              schema:
                type: object
                required: [decisions]
                properties:
                  decisions: {type: array, items: {$ref: "#/components/schemas/Decision"}}
                  next: {type: string}
        default: {$ref: "#/components/responses/Error"}
  /v1/policy:
    get:
      operationId: getPolicy
      tags: [books]
      summary: The policy in force, as it was written
      description: "Right: read."
      responses:
        "200":
          description: The policy.
          content: {application/yaml: {schema: {type: object}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: applyPolicy
      tags: [books]
      summary: Put a policy in force
      description: "Right: admin."
      requestBody:
        required: true
        content: {application/yaml: {schema: {type: object}}}
      responses:
        "200":
          description: The policy is in force.
          content: {application/json: {schema: {$ref: "#/components/schemas/PolicyEffects"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/policy/preview:
    post:
      operationId: previewPolicy
      tags: [books]
      summary: Say what a policy would change, and change nothing
      description: "Right: read."
      requestBody:
        required: true
        content: {application/yaml: {schema: {type: object}}}
      responses:
        "200":
          description: The policy is valid.
          content: {application/json: {schema: {$ref: "#/components/schemas/PolicyEffects"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/imports/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    get:
      operationId: getImport
      tags: [books]
      summary: What an import has in the books, less what is void
      description: "Right: emit or read."
      responses:
        "200":
          description: Its events and their cost.
          content: {application/json: {schema: {$ref: "#/components/schemas/Import"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/imports/{id}/preview:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
      - {name: alike, in: query, description: Also look for other imports' events that are like the new ones., schema: {type: boolean, default: false}}
    post:
      operationId: previewImport
      tags: [books]
      summary: Which of some events are in the books already, and what they cost
      description: "Right: emit or read. It takes what POST /v1/events takes, and books nothing."
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: array, maxItems: 10000, items: {$ref: "#/components/schemas/Event"}}
          application/x-ndjson:
            schema: {type: string, description: One event on each line.}
      responses:
        "200":
          description: What sending them would do.
          content: {application/json: {schema: {$ref: "#/components/schemas/ImportPreview"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/imports/{id}/undo:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    post:
      operationId: undoImport
      tags: [books]
      summary: Void up to 10,000 of the events that an import booked
      description: "Right: admin. Repeat it with each answer's `next` as the cursor."
      requestBody:
        content: {application/json: {schema: {type: object, properties: {cursor: {type: string}, note: {type: string}}}}}
      responses:
        "200":
          description: The events that this call voided.
          content: {application/json: {schema: {$ref: "#/components/schemas/Import"}}}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer}
    gateway: {type: apiKey, in: header, name: X-Tallygate-Token}

  parameters:
    id: {name: id, in: path, required: true, description: "The account, percent-encoded.", schema: {$ref: "#/components/schemas/Name"}}
    keyName: {name: name, in: path, required: true, description: "The key's name, percent-encoded.", schema: {$ref: "#/components/schemas/Name"}}
    from: {name: from, in: query, description: An RFC 3339 time or a date., schema: {type: string}}
    to: {name: to, in: query, description: "The same, exclusive.", schema: {type: string}}
    cursor: {name: cursor, in: query, description: The `next` of the page before., schema: {type: string}}
    format: {name: format, in: query, schema: {type: string, enum: [json, csv], default: json}}
    fresh: {name: fresh, in: query, description: Wait up to two seconds for what was acknowledged before., schema: {type: boolean, default: true}}
    forwardedURI: {name: X-Forwarded-Uri, in: header, required: true, schema: {type: string}}
    forwardedMethod: {name: X-Forwarded-Method, in: header, schema: {type: string, default: GET}}
    forwardedFor: {name: X-Forwarded-For, in: header, description: Only the last address is believed., schema: {type: string}}
    gateway: {name: X-Tallygate-Gateway, in: header, description: With `nginx` a refusal is wrapped in a 403., schema: {type: string}}

  responses:
    Error:
      description: "400 bad input, 401 no valid token, 403 a token without the right, 413 too large, 415 a Content-Encoding other than gzip, 422 refused, 503 retry."
      content:
        application/json:
          schema:
            type: object
            required: [error]
            properties:
              error: {type: string}
              field: {type: string}
              index: {type: integer, description: "The bad event of a batch, from 0."}
    Status:
      description: It does.
      content: {application/json: {schema: {type: object, required: [status], properties: {status: {type: string}}}}}
    Accepted:
      description: Durable.
      content: {application/json: {schema: {type: object, required: [accepted], properties: {accepted: {type: integer}}}}}
    Account:
      description: The account.
      content: {application/json: {schema: {$ref: "#/components/schemas/Account"}}}
    NewKey:
      description: The key, with its secret in `key`. No later answer has that.
      content: {application/json: {schema: {$ref: "#/components/schemas/Key"}}}
    Quotas:
      description: The account's held quotas.
      content:
        application/json:
          schema: {type: object, required: [quotas], properties: {quotas: {type: array, items: {$ref: "#/components/schemas/LimitUse"}}}}
    Admitted:
      description: The call may go ahead. The policy's rate-limit headers come too.
      headers:
        X-Tallygate-Account: {schema: {type: string}}
        X-Tallygate-Key: {schema: {type: string}}
        X-Tallygate-Admission: {required: true, schema: {type: string}}
        X-Tallygate-Priority: {required: true, schema: {type: string, enum: [normal, low]}}
    Refusal:
      description: The status, headers and JSON body for the client, in the policy's format, or an error. For nginx, an empty 403.
      headers:
        X-Tallygate-Refusal: {description: The wrapped refusal., schema: {type: string}}

  schemas:
    Name: {type: string, maxLength: 256, description: At most 256 bytes of UTF-8 with no control character.}
    Names: {type: array, items: {$ref: "#/components/schemas/Name"}}
    Time: {type: string, format: date-time}
    Money: {type: string, pattern: '^-?[0-9]+(\.[0-9]{1,12})?$', example: "0.0038"}
    Amount:
      description: A number or a decimal string, read exactly.
      oneOf: [{type: number}, {type: string}]
    HoldMS: {type: integer, minimum: 0, maximum: 86400000, description: "How long a hold lasts; 0 is the policy's hold_ttl."}
    Usage:
      type: object
      description: "An amount for each meter: requests, input_tokens, cache_read_tokens, cache_write_tokens, output_tokens, and 32 of your own."
      additionalProperties: {$ref: "#/components/schemas/Amount"}
    Labels: {type: object, maxProperties: 8, additionalProperties: {$ref: "#/components/schemas/Name"}}
    KeyLabels: {type: object, maxProperties: 6, description: They go on each of the key's calls., additionalProperties: {$ref: "#/components/schemas/Name"}}

    Key:
      type: object
      required: [account, name, status, fingerprint, labels, issued]
      properties:
        warnings: {type: array, items: {type: string}, description: Only after a rotation that drops a label.}
        key: {type: string, description: "The secret, only in the answer that issues or rotates the key."}
        account: {type: string}
        name: {type: string}
        status: {type: string, enum: [active, expired, revoked]}
        fingerprint: {type: string}
        labels: {$ref: "#/components/schemas/KeyLabels"}
        issued: {$ref: "#/components/schemas/Time"}
        until: {$ref: "#/components/schemas/Time"}
        former_until: {$ref: "#/components/schemas/Time"}
    Event:
      type: object
      description: Needs `account`, unless its `admission` carries one.
      properties:
        id: {type: string, description: An account's first event with an id counts; later ones do not.}
        account: {$ref: "#/components/schemas/Name"}
        key: {type: string, description: "The API key's name, never its secret."}
        user: {$ref: "#/components/schemas/Name"}
        model: {$ref: "#/components/schemas/Name"}
        endpoint: {$ref: "#/components/schemas/Name"}
        actor: {$ref: "#/components/schemas/Name"}
        ip: {$ref: "#/components/schemas/Name"}
        origin: {$ref: "#/components/schemas/Name"}
        time: {$ref: "#/components/schemas/Time"}
        usage: {$ref: "#/components/schemas/Usage"}
        provider_usage:
          type: object
          required: [api, usage]
          properties:
            api: {type: string, enum: [openai-chat, openai-responses, anthropic, gemini, gemini-interactions, bedrock-converse, cohere, ollama]}
            usage: {type: object, description: "The provider's usage object, unchanged."}
            service_tier: {type: string, description: "The tier that the reply names beside its usage object, such as flex."}
        labels: {$ref: "#/components/schemas/Labels"}
        admission: {type: string, description: "From the verdict that allowed the call, which has counted its request."}
        estimated: {type: boolean}
        history: {type: boolean, description: "Usage that was paid for elsewhere. It draws no credit, moves no tier and is not due."}
        import: {type: string, description: "Names the import that sends the event, so that it can be undone."}
    CloudEvent:
      type: object
      required: [specversion, id, source, type, subject]
      additionalProperties: true
      properties:
        specversion: {type: string, enum: ["1.0"]}
        id: {type: string}
        source: {type: string}
        type: {type: string}
        subject: {type: string, description: The account.}
        time: {$ref: "#/components/schemas/Time"}
        data: {description: "Meters, and any of an Event's names."}
    Check:
      type: object
      description: Needs `account` or `ip`.
      properties:
        id: {type: string, description: Allowed checks with one id are billed once.}
        account: {$ref: "#/components/schemas/Name"}
        key: {$ref: "#/components/schemas/Name"}
        user: {$ref: "#/components/schemas/Name"}
        model: {$ref: "#/components/schemas/Name"}
        endpoint: {$ref: "#/components/schemas/Name"}
        actor: {$ref: "#/components/schemas/Name"}
        ip: {$ref: "#/components/schemas/Name"}
        origin: {$ref: "#/components/schemas/Name"}
        requests: {type: integer, minimum: 0, maximum: 1000000000, default: 1, description: 0 asks without counting.}
        sizes: {type: object, description: Meets the per-request caps., additionalProperties: {type: integer, format: int64, minimum: 0}}
        estimate: {$ref: "#/components/schemas/Usage"}
        hold_ms: {$ref: "#/components/schemas/HoldMS"}
        labels: {$ref: "#/components/schemas/Labels"}
    Verdict:
      type: object
      required: [allowed, reason, status, retry_after_ms, headers, body]
      properties:
        allowed: {type: boolean}
        reason: {type: string, description: The limit's name or the suspension's cause.}
        status: {type: integer, description: "With `headers` and `body`, what to send on."}
        retry_after_ms: {type: integer, format: int64, description: 0 if waiting will not help.}
        headers: {type: object, additionalProperties: {type: string}}
        body: {description: Any JSON that the policy gives.}
        admission: {type: string, description: Goes in the call's event.}
        held: {type: boolean}
        low_priority: {type: boolean}
        allowances: {type: object, additionalProperties: {type: integer, format: int64}}
        shadow: {type: array, description: The shadow limits that would have refused., items: {type: string}}
    Command:
      type: object
      required: [type]
      properties:
        id: {type: string, description: The same command twice acts once. Another under a used id is refused.}
        account: {type: string, description: "If given, the one in the path."}
        type:
          type: string
          enum: [set_plan, add_credits, refund, set_spend_limit, clear_spend_limit, set_payment_method, invoice_failed,
                 invoice_paid, set_risk, override_limit, clear_override, ban, unban, acquire, release,
                 remove_credits, void_event, reset_limit, close_month, issue_key, rotate_key, expire_key, revoke_key]
        plan: {type: string}
        amount: {$ref: "#/components/schemas/Amount"}
        present: {type: boolean}
        invoice: {type: string}
        key: {type: string}
        level: {type: string, enum: [normal, warned, escalated, critical]}
        limit: {type: string}
        max: {$ref: "#/components/schemas/Amount"}
        from: {$ref: "#/components/schemas/Time"}
        until: {$ref: "#/components/schemas/Time"}
        resource: {type: string}
        count: {type: integer, format: int64}
        note: {type: string}
        for_ms: {type: integer, format: int64, description: "In place of until: a length of time from `from`, or from now."}
        promotional: {type: boolean}
        grant: {type: string}
        event: {type: string}
        user: {type: string}
        month: {type: string, example: 2026-01}
        timezone: {type: string}
        label: {type: string, example: team=red, description: One value of the label that the limit counts by.}
        issue:
          type: object
          required: [fingerprint]
          properties:
            fingerprint: {type: string, pattern: "^key_[0-9a-f]{32}$"}
            labels: {$ref: "#/components/schemas/KeyLabels"}
    Account:
      type: object
      required: [account, plan, status, reasons, month_spend, lifetime_spend, credit_balance, spend_limit, payment_method, limits]
      properties:
        warnings: {type: array, items: {type: string}, description: "Only in the answer to a command that may not do what was meant."}
        account: {type: string}
        plan: {type: string}
        status: {type: string, enum: [active, suspended, banned]}
        reasons: {type: array, items: {type: string}}
        month_spend: {$ref: "#/components/schemas/Money"}
        lifetime_spend: {$ref: "#/components/schemas/Money"}
        credit_balance: {$ref: "#/components/schemas/Money"}
        spend_limit: {type: string, nullable: true, description: "The monthly limit in dollars, or null for none."}
        payment_method: {type: boolean}
        limits: {type: array, items: {$ref: "#/components/schemas/LimitUse"}}
        owed: {$ref: "#/components/schemas/Money"}
        grants:
          type: array
          description: Those in force with credit left, in the order in which they are spent.
          items:
            type: object
            required: [id, kind, amount, left]
            properties:
              id: {type: string}
              kind: {type: string, enum: [bought, promotional, included]}
              amount: {$ref: "#/components/schemas/Money"}
              left: {$ref: "#/components/schemas/Money"}
              until: {$ref: "#/components/schemas/Time"}
    PolicyEffects:
      type: object
      required: [warnings, changes]
      properties:
        version: {type: string, description: A preview has none.}
        warnings: {type: array, items: {type: string}}
        changes: {type: array, items: {type: string}, description: "A sentence for each count that restarts or comes back, and each change to plans and credit."}
    Import:
      type: object
      required: [events, cost]
      properties:
        events: {type: integer}
        cost: {$ref: "#/components/schemas/Money"}
        next: {type: string, description: The cursor of an undo's next page.}
        warnings: {type: array, items: {type: string}, description: "Of the accounts that have had a refund since the import."}
    ImportPreview:
      type: object
      required: [counted, cost, new_cost, unpriced]
      properties:
        counted:
          type: array
          description: The events whose ids are in the books. The others are new.
          items:
            type: object
            properties:
              index: {type: integer}
              standing: {type: string, enum: [same, different, other_history, voided]}
        cost: {$ref: "#/components/schemas/Money"}
        new_cost: {$ref: "#/components/schemas/Money"}
        unpriced: {type: integer, description: How many new events have usage with no price.}
        alike:
          type: array
          description: Other imports that booked events with the account, time and size of new ones.
          items:
            type: object
            properties:
              import: {type: string}
              events: {type: integer}
              first_release: {type: boolean}
    LimitUse:
      type: object
      required: [name, kind, meter, max, remaining, used, held]
      properties:
        name: {type: string}
        kind: {type: string}
        meter: {type: string}
        max: {type: string, nullable: true, description: "Like the next three, a decimal in the meter's unit."}
        remaining: {type: string, nullable: true}
        used: {type: string}
        held: {type: string}
        resets_at: {$ref: "#/components/schemas/Time"}
        resources: {type: object, additionalProperties: {type: integer, format: int64}}
        key: {type: string, description: "The key that is counted, for a limit on keys."}
        label: {type: string, example: team=red, description: "The value that is counted, for a limit on a label."}
    UsageRow:
      type: object
      description: Each dimension of `group_by` is a further string field.
      required: [requests, usage, cost]
      additionalProperties: {type: string}
      properties:
        start: {$ref: "#/components/schemas/Time"}
        requests: {type: number}
        usage: {type: object, additionalProperties: {type: number}}
        cost: {$ref: "#/components/schemas/Money"}
        denied: {type: number, description: Refused checks.}
        unpriced: {type: integer, description: Events with usage that has no price.}
        estimated: {type: integer, description: Events whose usage was inferred.}
    Statement:
      type: object
      required: [account, month, from, to, lines, total, unpriced]
      properties:
        account: {type: string}
        month: {type: string}
        from: {$ref: "#/components/schemas/Time"}
        to: {$ref: "#/components/schemas/Time"}
        lines: {type: array, items: {$ref: "#/components/schemas/StatementLine"}}
        total: {$ref: "#/components/schemas/Money"}
        unpriced: {type: integer, description: Events whose cost the total lacks.}
        notes: {type: array, items: {type: string}}
        closed: {type: boolean}
        history: {$ref: "#/components/schemas/Money"}
        credits_applied: {$ref: "#/components/schemas/Money"}
        owed_change: {$ref: "#/components/schemas/Money"}
        amount_due: {$ref: "#/components/schemas/Money"}
        opening_balance: {$ref: "#/components/schemas/Money"}
        credits_granted: {$ref: "#/components/schemas/Money"}
        credits_used: {$ref: "#/components/schemas/Money"}
        credits_expired: {$ref: "#/components/schemas/Money"}
        credits_removed: {$ref: "#/components/schemas/Money"}
        closing_balance: {$ref: "#/components/schemas/Money"}
        opening_owed: {$ref: "#/components/schemas/Money"}
        closing_owed: {$ref: "#/components/schemas/Money"}
    StatementLine:
      type: object
      required: [kind, model, requests, usage, cost]
      properties:
        kind: {type: string, enum: [usage, correction, void, refund]}
        month: {type: string, description: The closed month that the entries of a late line are dated in.}
        model: {type: string}
        note: {type: string}
        count: {type: integer, description: The entries with this note.}
        requests: {type: number}
        usage: {type: object, additionalProperties: {type: number}}
        cost: {$ref: "#/components/schemas/Money"}
        denied: {type: number}
        unpriced: {type: integer}
        estimated: {type: integer}
    Decision:
      type: object
      required: [time, account, scope, type, cause]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        account: {type: string}
        scope: {type: string}
        subject: {type: string, description: "The key, user or label that it concerns."}
        type: {type: string}
        reason: {type: string}
        detail: {type: object, additionalProperties: {type: string}}
        cause: {type: string}
        cause_id: {type: string}
