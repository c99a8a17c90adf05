"""A page of the manual as one shell script."""

import re
import shlex
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"^\s*(?:\$ )?((?:cycleda|make|pip|uv|prefect|systemctl|sbatch) [-\w].*)", re.MULTILINE)


def code_blocks(text):
    return [(language, textwrap.dedent(body)) for _, language, body in _BLOCK.findall(text)]


def extract_script(text):
    """`sh` blocks as they are, YAML that starts with `# NAME.yaml` as that file, and Python that imports cycleda."""
    parts = []
    for language, body in code_blocks(text):
        if language == "sh":
            parts.append(body)
        elif language == "yaml" and (name := re.match(r"# (\S+\.yaml)\n", body)):
            parts.append(f"printf %s {shlex.quote(body)} > {name[1]}\n")
        elif language == "python" and body.startswith("import cycleda\n"):
            parts.append(f"python -c {shlex.quote(body)}\n")
    return "".join(parts)


def commands_not_run(text):
    return [line for language, body in code_blocks(text) if language != "sh" for line in _COMMAND.findall(body)]
