package proxy

import (
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/tallygate/tallygate/internal/testkit"
)

const goodProviders = `providers:
  - {name: mini, url: "http://127.0.0.1:1", models: [gpt-4o-mini]}
  - {name: openai, url: "http://127.0.0.1:2", key_env: SET, models: ["gpt-*"]}
`

func onlySet(name string) string { return map[string]string{"SET": "sk-provider\n"}[name] }

func TestProvidersFileAsPeopleSaveIt(t *testing.T) {
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(goodProviders)
	testkit.Must(t, err)
	for _, text := range []string{goodProviders, "\ufeff" + goodProviders, strings.ReplaceAll(goodProviders, "\n", "\r\n"), "---\n" + goodProviders + "---\n", wide} {
		all, err := parseProviders([]byte(text), onlySet)
		if err != nil || len(all) != 2 || all[0].key != "" || all[1].key != "sk-provider" || !all[1].serves("gpt-5") || all[0].serves("gpt-5") {
			t.Errorf("%q gives %v, %v", text, all, err)
		}
	}
}

func TestBadProvidersFileNamesItsFault(t *testing.T) {
	edited := func(from, to string) string { return strings.Replace(goodProviders, from, to, 1) }
	for text, want := range map[string]string{
		"":                                      "needs a list named providers",
		"- {name: a}":                           "a mapping",
		"providers: {name: a}":                  "a list of providers",
		"providers:\n\t- {}":                    "indent with spaces",
		"providers: [":                          "line 1",
		goodProviders + "  -\n":                 "provider 3",
		goodProviders + "---\n" + goodProviders: "more than one",
		edited("providers", "provider"):         "the file has only providers",
		edited("key_env: SET", "key: sk-oops"):  "line 3: field key is not one of",
		edited("SET", "sk-oops"):                "provider 2 (openai): key_env",
		edited("SET", ""):                       "key_env",
		edited("http://", ""):                   "provider 1 (mini): url",
		edited("http://", "http://u:sk-oops@"):  "no user or password",
		edited(":1", ":1?key=sk-oops"):          "query",
		edited("name: mini, ", ""):              "name is required",
		edited("name: mini", "name: openai"):    "has this name",
		edited("[gpt-4o-mini]", "[]"):           "models must list",
		edited("[gpt-4o-mini]", "gpt-4o"):       "a list",
		edited("[gpt-4o-mini]", `["*"]`):        "would go to mini",
		edited("]}", "], open_routes: [/v1]}"):  "not a method and a path",
		edited("]}", "], allow_unpriced: 7}"):   "true or false",
	} {
		_, err := parseProviders([]byte(text), onlySet)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "sk-oops") || strings.Contains(err.Error(), "proxy.") {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}

func TestStoredReferences(t *testing.T) {
	for body, want := range map[string]string{
		`{"messages":[{"content":[{"type":"file","file":{"file_id":"f"}}]}]}`:                           "file_id",
		`{"messages":[{"content":[{"type":"document","source":{"type":"file","file\u005fid":"f"}}]}]}`:  "file_id",
		`{"messages":[{"role":"assistant","audio":{"id":"a"}}]}`:                                        "audio",
		`{"previous_response_id":"r"}`:                                                                  "previous_response_id",
		`{"conversation":{"id":"c"}}`:                                                                   "conversation",
		`{"prompt":{"id":"p"}}`:                                                                         "prompt",
		`{"input":[{"type":"item_reference","id":"m"}]}`:                                                "input",
		`{"input":[{"id":"m"}]}`:                                                                        "input",
		`{"input":[{"type":"image_generation_call","id":"i","result":null}]}`:                           "input",
		`{"input":[{"type":"reasoning","id":"r","summary":[]}]}`:                                        "input",
		`{"tools":[{"type":"file_search","vector_store_ids":["v"]}]}`:                                   "vector_store_ids",
		`{"tools":[{"type":"code_interpreter","container":"c"}]}`:                                       "container",
		`{"tools":[{"type":"code_interpreter","container":{"type":"auto","file_ids":["f"]}}]}`:          "file_ids",
		`{"cachedContent":"cachedContents/c"}`:                                                          "cachedContent",
		`{"contents":[{"parts":[{"fileData":{"fileUri":"gs://bucket/a"}}]}]}`:                           "fileUri",
		`{"contents":[{"parts":[{"file_data":{"file_uri":"https://x.googleapis.com/v1/files/a"}}]}]}`:   "file_uri",
		`{"messages":[{"content":[{"image":{"source":{"s3Location":{"uri":"s3://bucket/a"}}}}]}]}`:      "s3Location",
		`{"images[0][file_id]":"f"}`:                                                                    "file_id",
		`{"previous_response_id":null,"metadata":{"file_id":"mine"},"input":"file_id"}`:                 "",
		`{"tools":[{"function":{"parameters":{"properties":{"file_id":{"type":"string"}}}}}]}`:          "",
		`{"tools":[{"input_schema":{"properties":{"conversation":{}}}}]}`:                               "",
		`{"tools":[{"type":"code_interpreter","container":{"type":"auto"}}]}`:                           "",
		`{"messages":[{"content":[{"type":"tool_use","id":"t","input":{"file_id":"mine"}}]}]}`:          "",
		`{"messages":[{"content":[{"toolResult":{"content":[{"json":{"uri":"mine"}}]}}]}]}`:             "",
		`{"input":[{"type":"reasoning","id":"r","encrypted_content":"e"},{"id":"m","content":"Hi"}]}`:   "",
		`{"contents":[{"parts":[{"fileData":{"fileUri":"https://example.com/a.pdf"}}]}]}`:               "",
		`{"contents":[{"parts":[{"functionResponse":{"id":"1","response":{"file_id":"mine"}}}]}]}`:      "",
		`{"format":{"properties":{"file_id":{"type":"string"}}},"audio":{"voice":"alloy"},"prompt":""}`: "",
	} {
		fields, valid := parseObject([]byte(body))
		if got := storedReference(fields); got != want || !valid {
			t.Errorf("%s gives %q, want %q", body, got, want)
		}
	}
}
