"""Carries a patch of SQL over to the Python string that the SQL came from."""

from __future__ import annotations

import ast
import re
import string
from dataclasses import dataclass

import libcst as cst
from unskew._edits.calls import method_of


@dataclass
class SqlString:
    """A literal, an f-string, or a literal with `.format`. In `template`, each value that Python fills in is a variable."""

    node: cst.SimpleString | cst.FormattedString
    template: str
    # For each variable, what stands for it in the Python string.
    placeholders: dict[str, str]
    has_braces: bool

    @classmethod
    def of(cls, expression: cst.BaseExpression) -> SqlString | None:
        method = method_of(expression)
        is_formatted = method is not None and method.attr.value == "format"
        node = method.value if method is not None and is_formatted else expression
        pieces: list[tuple[str, str | None]] = []
        if isinstance(node, cst.FormattedString):
            for part in node.parts:
                if isinstance(part, cst.FormattedStringText):
                    prefix = "r" * ("r" in node.prefix)
                    text = ast.literal_eval(f"{prefix}{node.quote}{part.value} {node.quote}")[:-1]
                    pieces.append((text.replace("{{", "{").replace("}}", "}"), None))
                else:
                    pieces.append(("", cst.Module([]).code_for_node(part)))
        elif isinstance(node, cst.SimpleString) and isinstance(node.evaluated_value, str):
            parsed = string.Formatter().parse(node.evaluated_value) if is_formatted else []
            for text, name, spec, conversion in parsed:
                # A patch may repeat a field, which would shift the numbers of those that have none.
                if name == "":
                    return None
                suffix = f"!{conversion}" * bool(conversion) + f":{spec}" * bool(spec)
                pieces.append((text, None if name is None else f"{{{name}{suffix}}}"))
            pieces = pieces if is_formatted else [(node.evaluated_value, None)]
        else:
            return None
        names = {code: f"python{n}" for n, code in enumerate(dict.fromkeys(code for _, code in pieces if code))}
        template = "".join(text + (f"${{{names[code]}}}" if code else "") for text, code in pieces)
        has_braces = is_formatted or isinstance(node, cst.FormattedString)
        return cls(node, template, {name: code for code, name in names.items()}, has_braces)

    def _split(self, text: str) -> list[str]:
        """Text and the names of variables, in turns."""
        return re.split(r"\$\{(python\d+)\}", text)

    def variables_in(self, sql: str) -> dict[str, str] | None:
        """The values with which the template gives `sql`, if there are such."""
        pattern, seen = "", set[str]()
        for position, piece in enumerate(self._split(self.template)):
            if position % 2 == 0:
                pattern += re.escape(piece)
            else:
                pattern += f"(?P={piece})" if piece in seen else f"(?P<{piece}>.*?)"
                seen.add(piece)
        match = re.fullmatch(pattern, sql, re.DOTALL)
        return match.groupdict() if match else None

    def with_text(self, patched: str) -> cst.BaseExpression | None:
        quote = self.node.quote if len(self.node.quote) == 3 or "\n" not in patched else '"""'
        is_raw = "r" in self.node.prefix

        def escaped(text: str) -> str:
            text = text.replace("{", "{{").replace("}", "}}") if self.has_braces else text
            return text if is_raw else text.replace("\\", "\\\\").replace(quote, "\\" + "\\".join(quote))

        pieces = self._split(patched)
        body = "".join(
            self.placeholders[piece] if position % 2 else escaped(piece) for position, piece in enumerate(pieces)
        )
        try:
            node = cst.parse_expression(f"{self.node.prefix}{quote}{body}{quote}")
        except cst.ParserSyntaxError:
            return None
        formatted = cst.Call(cst.Attribute(node, cst.Name("format")))
        reread = SqlString.of(formatted if self.has_braces and isinstance(node, cst.SimpleString) else node)
        if reread is None or reread._filled(reread.template) != self._filled(patched):
            return None
        return node.with_changes(lpar=self.node.lpar, rpar=self.node.rpar)

    def _filled(self, text: str) -> str:
        return "".join(self.placeholders[piece] if n % 2 else piece for n, piece in enumerate(self._split(text)))
