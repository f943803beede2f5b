"""Makes one call with the openai client for each line of input, and prints what it gave.

A line is a proxy's URL, an API key, an action and its argument, with spaces between them.
"""

import sys
from urllib.parse import urlsplit

import openai


def act(client: openai.OpenAI, action: str, argument: str) -> str:
    match action:
        case "chat":
            reply = client.chat.completions.create(model=argument, max_tokens=200, messages=[{"role": "user", "content": "Hi"}])
            return str(reply.choices[0].message.content)
        case "stream":
            stream = client.chat.completions.create(
                model=argument, max_tokens=200, messages=[{"role": "user", "content": "Hi"}], stream=True
            )
            return "".join(chunk.choices[0].delta.content or "" for chunk in stream)
        case "models":
            return " ".join(model.id for model in client.models.list())
        case "upload":
            return client.files.create(file=(argument, b"private"), purpose="user_data").id
        case "files":
            return " ".join(file.id for file in client.files.list())
        case "download":
            return client.files.content(argument).text
        case "quote":
            return client.responses.create(
                model="gpt-test", input=[{"role": "user", "content": [{"type": "input_file", "file_id": argument}]}]
            ).output_text
        case "continue":
            return client.responses.create(model="gpt-test", input="Again", previous_response_id=argument).output_text
    raise ValueError(f"no action is named {action}")


def main() -> None:
    for line in sys.stdin:
        url, key, action, argument = line.split()
        if urlsplit(url).hostname != "127.0.0.1":
            sys.exit("the proxy must be on 127.0.0.1")
        try:
            result = act(openai.OpenAI(base_url=url + "/v1", api_key=key), action, argument)
        except openai.APIStatusError as error:
            result = f"{error.status_code} {error.code}"
        print(result, flush=True)


if __name__ == "__main__":
    main()
