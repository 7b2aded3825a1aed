"""A Sphinx extension that finishes the gallery's notebooks.

sphinx-gallery turns headings and mathematics into Markdown, and leaves roles and our ``answer``
directive as they were typed.
"""

import json
import re
import textwrap
import zipfile
from pathlib import Path

ANSWER = re.compile(r"^( *)\.\. answer::\n((?:\n|\1 .*\n)+)", re.MULTILINE)
DOCTEST = re.compile(r"^>>> .*\n(?:.+\n)*", re.MULTILINE)
OBJECT = re.compile(r":(?:func|class|meth|attr):`~?(?:\w+\.)*(\w+)`")
PAGE = re.compile(r":doc:`/?(\w+)`")
# A notebook is downloaded alone, so a link to another example keeps only its words.
LINK = re.compile(r"(?::ref:)?`([^`<]+) <[\w-]+>`")


def folded(answer):
    indent, body = answer[1], textwrap.dedent(answer[2]).strip() + "\n"
    body = DOCTEST.sub(lambda code: f"```python\n{code[0]}```\n", body)
    return textwrap.indent(f"<details><summary>Answer</summary>\n\n{body}\n</details>\n\n", indent)


def markdown(text):
    text = OBJECT.sub(r"`\1`", text)
    text = PAGE.sub(r"the *\1* page of the manual", text)
    text = LINK.sub(r"\1", text)
    return ANSWER.sub(folded, text + "\n").strip()


def finish_notebooks(app):
    for path in Path(app.srcdir, "gallery").rglob("*.ipynb"):
        notebook = json.loads(path.read_text(encoding="utf-8"))
        for cell in notebook["cells"]:
            if cell["cell_type"] == "markdown":
                cell["source"] = [markdown("".join(cell["source"]))]
        path.write_text(json.dumps(notebook, indent=1), encoding="utf-8")
        with zipfile.ZipFile(path.with_suffix(".zip"), "w") as archive:
            for member in path, path.with_suffix(".py"):
                archive.write(member, member.name)


def setup(app):
    app.connect("builder-inited", finish_notebooks, priority=600)  # the gallery is made at 500
    return {"parallel_read_safe": True}
