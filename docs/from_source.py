"""A Sphinx extension: the reference's text from the package, and formulas that need no network."""

import inspect
import json
from pkgutil import resolve_name
from typing import Any, ClassVar

from docutils import nodes
from docutils.parsers.rst import directives
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.util.typing import ExtensionMetadata

from hpcmmc.reading.schema import SCHEMA, keys_of

BOUNDS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
}
TYPES = {"array": "list", "object": "table", "string": "text"}


class StudyKeys(SphinxDirective):
    """The named tables of the schema, with all their keys but those of the table `without`."""

    required_arguments = 1
    final_argument_whitespace = True
    option_spec: ClassVar = {"without": directives.unchanged_required}

    def run(self) -> list[nodes.Node]:
        left_out = keys_of(self.options["without"]) if self.options else {}
        parts = []
        for name in self.arguments[0].split():
            table = SCHEMA["definitions"][name]
            rules = table.get("properties", {})
            parts.append(table["description"])
            parts += [entry(key, rule) for key, rule in rules.items() if key not in left_out]
        return self.parse_text_to_nodes("\n\n".join(parts))


def entry(key: str, rule: dict[str, Any]) -> str:
    """An item of a Markdown definition list."""
    if "enum" in rule:
        kinds = [f'`"{choice}"`' for choice in rule["enum"]]
    else:
        types = [rule["type"]] if isinstance(rule["type"], str) else rule["type"]
        kinds = [TYPES.get(each, each) for each in types]
    facts = [" or ".join(kinds)]
    facts += [f"{words} {rule[bound]:,}" for bound, words in BOUNDS.items() if bound in rule]
    if "default" in rule:
        facts.append(f"by default `{json.dumps(rule['default'])}`")
    if "x-with" in rule:
        facts.append(f"only with `{rule['x-with']}`")
    text = f"*{', '.join(facts)}*\n\n{rule['description']}"
    return f"**`{key}`**\n: " + text.replace("\n", "\n  ")


class Docstring(SphinxDirective):
    """An object's docstring, without its first line. That line is for readers of the code."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        text = inspect.getdoc(resolve_name(self.arguments[0])).partition("\n")[2]
        return self.parse_text_to_nodes(f"```{{eval-rst}}\n{text}\n```")


def visit_math(writer: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so the manual also works where there is no internet."""
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    writer.body.append(f"<p>{formula}</p>" if is_block else formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_directive("study-keys", StudyKeys)
    app.add_directive("docstring", Docstring)
    app.add_html_math_renderer("mathml", (visit_math, None), (visit_math, None))
    return {}
