"""Small changes to the kernel's functions, all written into one source, so that it is compiled only once.

Each changed expression e becomes `(MUTANT(n) ? changed : e)`, and a number chooses at run time which one is alive.
"""

import re
from collections.abc import Iterator

import tree_sitter_c
from tree_sitter import Language, Node, Parser

SWAPS = {
    "+": "-", "-": "+", "*": "/", "/": "*", "&": "|", "|": "&", "&&": "||", "||": "&&", "==": "!=", "!=": "==",
    "<": ">=", "<=": ">", ">": "<=", ">=": "<", "+=": "-=", "-=": "+=", "*=": "/=", "/=": "*=", "&=": "|=", "|=": "&=",
}  # fmt: skip
_DROPS_RIGHT, _DROPS_EITHER = ("+", "-", "*", "/"), ("&&", "||")
_MAGNITUDES = "magnitude", "rough_magnitude"
_CONSTANT = "array_declarator", "enum_specifier", "sizeof_expression", "subscript_designator", "type_descriptor"


def _text(node: Node) -> str:
    return node.text.decode()


def _is_constant(node: Node) -> bool:
    """C wants a constant here, or it is no code at all."""
    if node.type == "declaration":
        return _text(node).startswith("static")
    return node.type in _CONSTANT or (node.parent.type.startswith("preproc") and node == node.parent.children[1])


def _is_statement(node: Node) -> bool:
    while node.parent.type == "comma_expression":
        node = node.parent
    return node.parent.type == "expression_statement"


def alternatives(node: Node) -> Iterator[str]:
    if node.type in ("binary_expression", "assignment_expression"):
        left, operator, right = (_text(node.child_by_field_name(part)) for part in ("left", "operator", "right"))
        is_loop_test = node.parent.type == "for_statement"  # turned round, it is the same as dropping the loop's body
        if operator in SWAPS and not is_loop_test:
            yield f"{left} {SWAPS[operator]} {right}"
        if operator == "<" and is_loop_test:
            yield f"{left} + 1 < {right}"
        if operator in _DROPS_RIGHT + _DROPS_EITHER:
            yield left
        if operator in _DROPS_EITHER:
            yield right
    elif node.type == "unary_expression" and _text(node)[0] in "-!":
        yield _text(node.child_by_field_name("argument"))
    elif node.type == "number_literal":
        yield f"{_text(node)} + 1"
    elif node.type == "call_expression" and _text(node.child_by_field_name("function")) in _MAGNITUDES:
        yield _text(node.child_by_field_name("arguments"))


def _is_null_pointer(node: Node) -> bool:
    """A zero that is handed on may be a pointer, which no sum can stand for."""
    return _text(node) == "0" and node.parent.type in ("argument_list", "conditional_expression", "binary_expression")


class Schemata:
    """`descriptions[n]` says what mutant n changes, in words that do not depend on line numbers."""

    def __init__(self) -> None:
        self.descriptions: list[str] = []
        self._parser = Parser(Language(tree_sitter_c.language()))

    def _number(self, function: str, before: Node, after: str) -> int:
        change = " ".join(f"{_text(before)} -> {after}".split())
        self.descriptions.append(f"{function}: {change}")
        return len(self.descriptions) - 1

    def _rewritten(self, node: Node, part: str, function: str | None) -> str:
        if node.type == "function_definition":
            name = re.search(r"(\w+)\(", _text(node.child_by_field_name("declarator")))[1]
            function = f"{part}.{name}"
        elif function and _is_constant(node):
            return _text(node)
        pieces, place = [], node.start_byte
        for child in node.children:
            pieces += [self._source[place : child.start_byte].decode(), self._rewritten(child, part, function)]
            place = child.end_byte
        text = "".join(pieces) + self._source[place : node.end_byte].decode()
        if not function:
            return text
        if node.type in ("break_statement", "continue_statement"):
            return f"{{ if (!MUTANT({self._number(function, node, ';')})) {text} }}"
        for other in () if _is_null_pointer(node) else alternatives(node):
            # A bare number says too little, so it is shown where it stands.
            shown, after = node, other
            if node.type == "number_literal":
                shown, start = node.parent, node.start_byte - node.parent.start_byte
                after = (shown.text[:start] + other.encode() + shown.text[start + len(node.text) :]).decode()
            text = f"(MUTANT({self._number(function, shown, after)}) ? ({other}) : ({text}))"
        if node.type in ("assignment_expression", "call_expression", "update_expression") and _is_statement(node):
            text = f"(MUTANT({self._number(function, node, 'nothing')}) ? (void)0 : (void)({text}))"
        return text

    def add(self, part: str, source: str) -> str:
        """The source of one part of the kernel, with its mutants in it."""
        self._source = re.sub(r"(?<!#define )\b(UNROLLED|ALIGNED) ", "", source).encode()
        root = self._parser.parse(self._source).root_node
        return self._source[: root.start_byte].decode() + self._rewritten(root, part, None)
