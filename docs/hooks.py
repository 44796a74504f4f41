"""For the site: the commands' own help, and a failure if a public name has no page."""

import logging
import re
from pathlib import Path
from typing import Any

import torchsphere as ts
from torchsphere._cli.main import _parser


def on_page_markdown(markdown: str, **_: Any) -> str:
    (commands,) = (action.choices for action in _parser()._actions if action.dest == "command")
    return re.sub(
        r"<!-- help: (\w+) -->", lambda m: f"```text\n{commands[m[1]].format_help()}```", markdown
    )


def on_post_build(config: Any) -> None:
    pages = "".join(page.read_text("utf-8") for page in Path(config.site_dir).rglob("*.html"))
    for module in (ts, ts.callbacks, ts.metrics, ts.plots):
        for name in module.__all__:
            if f'id="{module.__name__}.{name}"' not in pages:
                logging.getLogger("mkdocs").warning("%s.%s has no page", module.__name__, name)
