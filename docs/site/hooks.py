"""MkDocs hooks that let the same Markdown serve as plain files and as the site.

They make the README the home page, build the API pages from the names in reference.md, and turn formulas into MathML,
which browsers render without a script.
"""

import html
import pathlib
import re

import latex2mathml.converter
from mkdocs.structure.files import File

DOCS = pathlib.Path(__file__).parent.parent


def reference():
    return (DOCS / "reference.md").read_text("utf-8")


def api_pages():
    """A file name and its Markdown for each section of reference.md that has public names."""
    seen = set()
    for section in reference().split("\n## ")[1:]:
        title = section.splitlines()[0].strip("`").removeprefix("tj.")
        names = re.findall(r"`tj\.((?:filtering\.|optim\.|plot\.)?\w+)", section)
        if names := [name for name in dict.fromkeys(names) if name not in seen]:
            seen.update(names)
            # Users construct kernels. The other classes are results, whose constructors are private.
            options = f"    options: {{merge_init_into_class: {title == 'Kernels'}}}"
            entries = [f"::: taylorjax.{name}\n{options}" for name in names]
            yield f"api/{re.match(r'[a-z]+', title.lower())[0]}.md", "\n\n".join([f"# {title}", *entries])


def on_config(config):
    next(section for section in config.nav if "API" in section)["API"] = [path for path, _ in api_pages()]
    # Classes also have internal members with no underscore. Show only those that the reference promises.
    promised = set(re.findall(r"[.`](\w+)", reference())) | {"__call__", "__getitem__"}
    config.plugins["mkdocstrings"].config.handlers["python"]["options"]["filters"] = [f"^({'|'.join(promised)})$"]


def on_files(files, config):
    readme = (DOCS.parent / "README.md").read_text("utf-8").replace("](docs/", "](")
    for path, content in [("index.md", readme), *api_pages()]:
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown, **_):
    return markdown.replace("](../README.md", "](index.md")


def on_page_content(content, **_):
    def mathml(match):
        return f'<div class="formula">{latex2mathml.converter.convert(html.unescape(match[1]), display="block")}</div>'

    return re.sub(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', mathml, content, flags=re.S)
